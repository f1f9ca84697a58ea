/**
 * The saved state of a leg's parts, by name, as plain JSON values. It is stored, so a part's name and shape
 * must never change.
 */
export type CheckpointState = Readonly<Record<string, unknown>>;

export interface Snapshot {
  state: CheckpointState;
  /** Whether packets are held back until this snapshot is confirmed. */
  urgent: boolean;
  /** Call this once the snapshot is stored, so that no later server can start from an older one. */
  confirm(): void;
}

/**
 * Returns a part's present state. It may pass `onConfirmed` a callback, which runs once that state is stored.
 */
export type Saver<Value> = (onConfirmed: (callback: () => void) => void) => Value;

/**
 * Collects the state that a leg has gained since it was negotiated, such as SRTP indices, and needs again
 * after a restart.
 */
export class Checkpoint {
  private readonly savers = new Map<string, Saver<unknown>>();
  private readonly unclaimed: Map<string, unknown>;
  private due = false;
  private urgent = false;

  /**
   * `onDue` must arrange for `take` to be called soon. Without it nothing is stored, and every snapshot is
   * confirmed at once.
   */
  constructor(
    restored: CheckpointState = {},
    private readonly onDue?: () => void,
  ) {
    this.unclaimed = new Map(Object.entries(restored));
  }

  /** Whether its snapshots are stored anywhere. */
  get isKept(): boolean {
    return this.onDue !== undefined;
  }

  /**
   * Adds or replaces a part. The first call for a name returns the state that the part saved before a
   * restart.
   */
  part<Value>(name: string, save: Saver<Value>): Value | undefined {
    const restored = this.unclaimed.get(name);
    this.unclaimed.delete(name);
    this.savers.set(name, save);
    return restored as Value | undefined;
  }

  /** Offers more parts to those that are yet to be added. A part that has been added keeps its own state. */
  restore(state: CheckpointState = {}): void {
    for (const [name, value] of Object.entries(state))
      if (!this.savers.has(name)) this.unclaimed.set(name, value);
  }

  forget(name: string): void {
    this.savers.delete(name);
  }

  /** Asks for a snapshot. Each one costs a write, so never call it for every packet. */
  touch(): void {
    if (this.due) return;
    this.due = true;
    if (this.onDue) this.onDue();
    else this.take().confirm();
  }

  /** Asks for a snapshot, and marks it urgent because packets are held back until it is stored. */
  urge(): void {
    this.urgent = true;
    this.touch();
  }

  take(): Snapshot {
    const { urgent } = this;
    this.due = this.urgent = false;
    const callbacks: (() => void)[] = [];
    const state = Object.fromEntries(this.unclaimed);
    for (const [name, save] of this.savers) state[name] = save((callback) => callbacks.push(callback));
    return {
      state,
      urgent,
      confirm: () => {
        for (const callback of callbacks) callback();
      },
    };
  }
}
