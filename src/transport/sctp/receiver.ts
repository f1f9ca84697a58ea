import type { Drops } from '../../base/drops.ts';
import type { Timeline, Timer } from '../../base/timeline.ts';
import { type Data, extendTsn, type ForwardTsn, type Sack, type Tsn, writeSack } from './chunks.ts';
import { DROP } from './drops.ts';
import { RECEIVE_WINDOW, STREAMS } from './limits.ts';
import type { Bundler } from './packet.ts';
import { type Message, Reassembly } from './reassembly.ts';

const SACK_DELAY_MS = 100;
/** How far beyond the cumulative point a TSN may lie. */
const MAX_AHEAD = 8192;
const MAX_GAPS = 200;
const MAX_DUPLICATES = 16;
/** The window must have opened by this much to be worth a SACK of its own. */
const WINDOW_UPDATE = RECEIVE_WINDOW / 8;
/**
 * How much may be buffered. It exceeds the window, because a sender counts only payload against that. Chunks
 * that fill a gap get more room still.
 */
const ROOM = 1.5 * RECEIVE_WINDOW;
const ROOM_FOR_GAPS = 3 * RECEIVE_WINDOW;

export interface ReceiverUser {
  readonly timeline: Timeline;
  readonly drops: Drops;
  /** Called when there is a SACK to transmit. */
  wake(): void;
  onMessage(message: Message): void;
}

/** Tracks the TSNs that have arrived and the receive window, and reports both in SACKs (RFC 9260 §6.2). */
export class Receiver {
  readonly reassembly: Reassembly;
  cumulative: Tsn;
  /** The runs received beyond the cumulative point, ascending. */
  private readonly runs: { first: Tsn; last: Tsn }[] = [];
  private duplicates: Tsn[] = [];
  private held = 0;
  private advertised = RECEIVE_WINDOW;
  private sackDue = false;
  private packetHadData = false;
  private readonly delay: Timer;

  constructor(
    private readonly user: ReceiverUser,
    firstTsn: Tsn,
  ) {
    this.cumulative = firstTsn - 1;
    this.reassembly = new Reassembly((message) => user.onMessage(message));
    this.delay = user.timeline.timer(() => this.sackNow());
  }

  /** The cost of all that counts against the window. */
  get used(): number {
    return this.reassembly.cost + this.held;
  }

  private get window(): number {
    return Math.max(0, RECEIVE_WINDOW - this.used);
  }

  /**
   * Counts messages that were delivered, and are still kept, against the window. A negative cost frees it.
   */
  hold(cost: number): void {
    this.held += cost;
    if (this.window - this.advertised >= WINDOW_UPDATE) this.sackNow();
  }

  onData(data: Data): void {
    const tsn = extendTsn(data.tsn, this.cumulative);
    const fillsGap = tsn < (this.runs.at(-1)?.last ?? tsn);
    const before = this.runs.findLastIndex(({ first }) => first <= tsn);
    this.packetHadData = true;
    if (tsn <= (this.runs[before]?.last ?? this.cumulative)) {
      if (this.duplicates.length < MAX_DUPLICATES) this.duplicates.push(tsn);
      this.sackDue = true;
    } else if (tsn - this.cumulative > MAX_AHEAD || this.used >= (fillsGap ? ROOM_FOR_GAPS : ROOM)) {
      this.user.drops.count(DROP['sctp-window-full']);
      this.sackDue = true;
    } else {
      this.sackDue ||= data.immediate || fillsGap || tsn > this.cumulative + 1;
      this.note(tsn, before);
      if (data.stream < STREAMS) this.reassembly.add({ ...data, tsn });
      else this.user.drops.count(DROP['sctp-unexpected']);
    }
  }

  onForwardTsn(forward: ForwardTsn): void {
    const cumulative = extendTsn(forward.cumulative, this.cumulative);
    this.sackDue = true;
    if (cumulative <= this.cumulative) return;
    this.cumulative = cumulative;
    this.advance();
    this.reassembly.skip({ cumulative, skipped: forward.skipped.filter(([stream]) => stream < STREAMS) });
  }

  /**
   * Call this after each packet. It has every second packet of data acknowledged at once, and others after a
   * delay.
   */
  endOfPacket(): void {
    if (!this.packetHadData) return;
    this.packetHadData = false;
    if (this.delay.armed) this.sackDue = true;
    else this.delay.after(SACK_DELAY_MS);
  }

  transmit(bundler: Bundler): void {
    if (!this.sackDue) return;
    const { cumulative, window, duplicates } = this;
    const gaps: Sack['gaps'] = this.runs
      .slice(0, MAX_GAPS)
      .map(({ first, last }) => [first - cumulative, last - cumulative]);
    bundler.add(writeSack({ cumulative, window, gaps, duplicates }));
    this.advertised = window;
    this.duplicates = [];
    this.sackDue = false;
    this.delay.cancel();
  }

  close(): void {
    this.delay.cancel();
  }

  private sackNow(): void {
    this.sackDue = true;
    this.user.wake();
  }

  /** Adds a TSN to the received runs. `before` is the index of the last run below it. */
  private note(tsn: Tsn, before: number): void {
    const { runs } = this;
    const [left, right] = [runs[before], runs[before + 1]];
    const run = { first: tsn, last: tsn };
    if (left?.last === tsn - 1) run.first = left.first;
    if (right?.first === tsn + 1) run.last = right.last;
    const [joinsLeft, joinsRight] = [Number(run.first < tsn), Number(run.last > tsn)];
    runs.splice(before + 1 - joinsLeft, joinsLeft + joinsRight, run);
    this.advance();
  }

  private advance(): void {
    for (let run = this.runs[0]; run && run.first <= this.cumulative + 1; run = this.runs[0]) {
      this.cumulative = Math.max(this.cumulative, run.last);
      this.runs.shift();
    }
  }
}
