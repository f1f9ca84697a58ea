import { type DrivenTimeline, type Guard, TICK, type Timer, tickAfter } from '../base/timeline.ts';
import type { ShortcutTable } from '../transport/shortcuts/table.ts';
import type { Scope } from '../transport/transport.ts';
import type { ReceiveStream } from './receive/receive-stream.ts';
import { Shortcut } from './shortcut.ts';

/** The longest that a packet goes unaccounted for, in ms. */
const LONGEST_WAIT = 2000;

/**
 * Opening and closing a shortcut costs about as much as this many of its packets would. A room keeps a balance
 * of what its shortcuts have saved, and when that is spent, does without them for `REST` ms.
 */
const COST = 2;
const BALANCE = { first: 16, most: 64 };
const REST = 2000;

/**
 * One room's shortcuts, and the timeline of all that is in the room. The room is either TypeScript's or the
 * addon's: whatever touches it, be it a packet, a timer or a call, must `enter` first, which closes every
 * shortcut and accounts for its packets. So no decision rests on old counts, and no shortcut on old decisions.
 * Checkpoints alone need not: what they reserve ahead of a count is more than a run.
 */
export class Shortcuts implements Scope, Guard {
  private readonly open: Shortcut[] = [];
  private readonly candidates = new Map<ReceiveStream, Shortcut>();
  /** Opens them again, after the timers that are due now. */
  private readonly reopen: Timer;
  private readonly expiry: Timer;
  private balance = BALANCE.first;
  private restUntil = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly timeline: DrivenTimeline,
    private readonly table: ShortcutTable | undefined,
  ) {
    this.reopen = timeline.timer(() => this.openAll());
    this.expiry = this.timer(() => {});
  }

  get now(): number {
    return this.timeline.now;
  }

  timer(fire: () => void): Timer {
    return this.timeline.timer(fire, this);
  }

  enter(): boolean {
    if (this.open.length === 0) return false;
    this.closeAll();
    return true;
  }

  /** Is told of each packet of a steady stream. */
  consider(stream: ReceiveStream): void {
    if (!this.table || !stream.sink?.bypass || this.now < this.restUntil || this.candidates.has(stream))
      return;
    this.candidates.set(stream, new Shortcut(this.table, stream));
    this.reopen.after(0);
  }

  /** Has the room entered on the timeline's next turn, if there is anything to account for. */
  expire(): void {
    if (this.expiry.armed) this.expiry.after(0);
  }

  close(): void {
    this.reopen.cancel();
  }

  private closeAll(): void {
    const { open } = this;
    const { length } = open;
    this.expiry.cancel();
    this.reopen.after(0);
    let packets = 0;
    try {
      while (open.length > 0) packets += (open.pop() as Shortcut).close();
    } finally {
      // One that stayed open would spend SRTP indices that no ledger knows of.
      this.enter();
    }
    this.balance = Math.min(this.balance + ((packets / length) | 0), BALANCE.most);
  }

  private openAll(): void {
    const { candidates, now } = this;
    const { terms } = this.table as ShortcutTable;
    this.balance -= COST;
    if (this.balance < 0) {
      this.balance = BALANCE.first;
      this.restUntil = now + REST;
      candidates.clear();
    }
    terms.round++;
    terms.tick = 0;
    for (const [stream, shortcut] of candidates) {
      if (shortcut.open()) this.open.push(shortcut);
      else candidates.delete(stream);
    }
    if (this.open.length === 0) return;
    this.expiry.at(terms.tick > 0 ? tickAfter(now, terms.tick) : tickAfter(now + LONGEST_WAIT - TICK));
  }
}
