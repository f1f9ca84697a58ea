/** A leg's parts by name, as plain JSON values. They are stored, so a part's name and shape are kept for ever. */
export type CheckpointState = Readonly<Record<string, unknown>>;

export interface Snapshot {
  state: CheckpointState;
  /** Whether packets are waiting for it to be confirmed. */
  urgent: boolean;
  /** To be called once no later server can start from an older snapshot. */
  confirm(): void;
}

/** Returns a part's present value. It may ask to be called back once that is confirmed. */
export type Saver<Value> = (onConfirmed: (callback: () => void) => void) => Value;

/** What a leg has learned since it was negotiated, and needs again after a restart. */
export class Checkpoint {
  private readonly savers = new Map<string, Saver<unknown>>();
  private readonly unclaimed: Map<string, unknown>;
  private due = false;
  private urgent = false;

  /** `onDue` is to have `take` called soon. Without it nothing is kept, and so all is confirmed at once. */
  constructor(
    restored: CheckpointState = {},
    private readonly onDue?: () => void,
  ) {
    this.unclaimed = new Map(Object.entries(restored));
  }

  /** Adds a part, or replaces it. Returns what it saved before the restart, to the first who asks. */
  part<Value>(name: string, save: Saver<Value>): Value | undefined {
    const restored = this.unclaimed.get(name);
    this.unclaimed.delete(name);
    this.savers.set(name, save);
    return restored as Value | undefined;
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

  /** Asks for a snapshot that packets are waiting for. */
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
