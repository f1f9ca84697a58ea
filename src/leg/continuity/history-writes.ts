import type { Checkpoint } from '../../base/checkpoint.ts';
import type { Timeline, Timer } from '../../base/timeline.ts';

/** After a burst of `BURST` writes, those that `touchSoon` asks for are this many ms apart. */
const WRITE_GAP_MS = 500;
const BURST = 4;
/** A report waits at most this many ms for its turn and its write, so that RTCP outlasts the store. */
const MAX_WAIT_MS = 1250;

/**
 * Decides when a session's histories are written to the leg's checkpoint. It holds a report back until the
 * counts in it are stored, so that after a crash Weir goes on from exactly what the peer was told.
 */
export class HistoryWrites {
  /** How many times counts have changed, and how many of those changes the store has. */
  private changes = 0;
  private stored = 0;
  /** Set when a report has waited in vain, until the store next confirms a write. */
  private stalled = false;
  private readonly waiting: { changes: number; since: number; send: () => void }[] = [];
  /** When the next write would be due, if bursts were not allowed. */
  private nextTurn = Number.NEGATIVE_INFINITY;
  private readonly writeTimer: Timer;
  private readonly waitTimer: Timer;

  constructor(
    private readonly timeline: Timeline,
    private readonly checkpoint: Checkpoint,
  ) {
    this.writeTimer = timeline.timer(() => {
      this.nextTurn = Math.max(this.nextTurn, timeline.now) + WRITE_GAP_MS;
      this.touch();
    });
    this.waitTimer = timeline.timer(() => {
      this.stalled = true;
      this.release(this.changes);
    });
  }

  /** Whether a report has to wait. */
  get isBehind(): boolean {
    return this.stored < this.changes && this.checkpoint.isKept && !this.stalled;
  }

  /** Asks for a write at once. */
  touch(): void {
    this.checkpoint.touch();
  }

  /** Asks for a write that may be put off for a moment, to merge it with others. */
  touchSoon(): void {
    if (!this.writeTimer.armed)
      this.writeTimer.at(Math.max(this.timeline.now, this.nextTurn - (BURST - 1) * WRITE_GAP_MS));
  }

  /** Notes a change to counts that are about to be reported, and asks for a write. */
  countsChanged(): void {
    this.changes++;
    this.touchSoon();
  }

  /** Calls `send` once the counts so far are stored, which may be at once. Calls keep their order. */
  whenStored(send: () => void): void {
    if (!this.isBehind) send();
    else if (this.waiting.push({ changes: this.changes, since: this.timeline.now, send }) === 1)
      this.waitTimer.after(MAX_WAIT_MS);
  }

  /** Call this when a snapshot is taken, and call its result when that snapshot is stored. */
  noteSnapshot(): () => void {
    const { changes } = this;
    return () => {
      this.stalled = false;
      this.stored = Math.max(this.stored, changes);
      this.release(changes);
    };
  }

  close(): void {
    this.writeTimer.cancel();
    this.waitTimer.cancel();
    this.waiting.length = 0;
  }

  private release(upTo: number): void {
    const { waiting } = this;
    const ready = waiting.splice(0, waiting.findLastIndex(({ changes }) => changes <= upTo) + 1);
    if (waiting[0]) this.waitTimer.at(waiting[0].since + MAX_WAIT_MS);
    else this.waitTimer.cancel();
    for (const { send } of ready) send();
  }
}
