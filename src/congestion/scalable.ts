import { MARKED } from './packet-results.ts';
import type { PacketWindow } from './packet-window.ts';

/** The gain of the moving average of the marked share, as in DCTCP (RFC 8257 §4.2). */
const GAIN = 1 / 16;
/**
 * A round is never taken as shorter than this, in ms, so that a short path gives no advantage
 * (RFC 9331 §4.3).
 */
const MIN_ROUND_MS = 25;
const PACKET_BITS = 8 * 1200;
/**
 * A round adds a packet, but at most this share of the rate, which matters where a round is only a few
 * packets.
 */
const MAX_INCREASE = 0.25;
/** The rate is not raised beyond this multiple of what is being delivered. */
const MAX_UNUSED = 2;
/**
 * A round is overloaded when this share of it is marked. The rate then falls to just below the bottleneck's.
 */
const OVERLOAD = { share: 0.5, packets: 3, rate: 0.95 };
/**
 * For this long after a mark, the bottleneck is taken to be one that marks; and for this long, the path to
 * have one.
 */
const MARKING_MS = 5000;
const MEMORY_MS = 300_000;
/**
 * A classic AQM lets packets wait this many ms and more without marking them. An L4S one marks at about 1 ms.
 */
const CLASSIC_WAIT_MS = 5;
/** Falls back when so many more rounds have looked classic than not, and tries L4S again after so many ms. */
const CLASSIC_ROUNDS = 4;
const CLASSIC_MS = 300_000;

/**
 * The response to CE marks that sending ECT(1) requires (RFC 9331 §4.3). As in DCTCP and Prague, each round
 * lowers the rate in proportion to the share of bytes marked, and adds one packet, so that marks are as
 * frequent at any rate. It also watches for a classic ECN bottleneck, where that response would starve other
 * flows.
 */
export class ScalableResponse {
  /** Whether the round that has just ended was overloaded. */
  isOverloaded = false;
  private alpha = GAIN;
  private roundEnd = 0;
  private markedAt = Number.NEGATIVE_INFINITY;
  private wasMarked = false;
  /** The round so far. `drainMs` adds up the gaps in which the marked packets arrived. */
  private bytes = 0;
  private markedBytes = 0;
  private markedPackets = 0;
  private drainMs = 0;
  /** How often marking began in this round, and the sum of the delays of the unmarked packets just before. */
  private onsets = 0;
  private onsetDelay = 0;
  private classicRounds = 0;
  private classicSince = Number.NEGATIVE_INFINITY;

  /**
   * Whether the bottleneck has been found to be a classic one. Weir must then send ECT(0), and respond as
   * NADA does.
   */
  isClassic(now: number): boolean {
    return now - this.classicSince < CLASSIC_MS;
  }

  /** Whether the path has lately had an L4S bottleneck, which packets must not reach in bursts. */
  hasBottleneck(now: number): boolean {
    return now - this.markedAt < MEMORY_MS && !this.isClassic(now);
  }

  /** Takes the result of a packet that arrived. */
  add(window: PacketWindow, row: number): void {
    const isMarked = (window.flags(row) & MARKED) !== 0;
    const isOnset = isMarked && !this.wasMarked;
    this.wasMarked = isMarked;
    this.bytes += window.bytes(row);
    if (!isMarked || row === window.first || !window.hasArrival(row - 1)) return;
    this.markedBytes += window.bytes(row);
    this.markedPackets++;
    this.drainMs += window.arrival(row) - window.arrival(row - 1);
    if (!isOnset) return;
    this.onsets++;
    this.onsetDelay += window.delay(row - 1);
  }

  /**
   * Returns the new rate in bit/s, or undefined while no marks are coming. `rate` is `Infinity` until the
   * first.
   */
  update(rate: number, delivered: number, roundTrip: number, now: number): number | undefined {
    if (this.markedPackets > 0) this.markedAt = now;
    const isUnlimited = rate === Number.POSITIVE_INFINITY;
    const isMarking = now - this.markedAt <= MARKING_MS;
    this.isOverloaded = false;
    if (isMarking && !isUnlimited && now < this.roundEnd) return rate;
    const round = Math.max(MIN_ROUND_MS, roundTrip);
    const next = isMarking ? this.endRound(rate, delivered, round, now) : undefined;
    this.roundEnd = now + round;
    this.bytes = this.markedBytes = this.markedPackets = this.drainMs = this.onsets = this.onsetDelay = 0;
    return next;
  }

  private endRound(rate: number, delivered: number, round: number, now: number): number {
    const share = this.markedBytes / Math.max(1, this.bytes);
    // Marked packets had to queue, and so left the bottleneck back to back.
    const hasDrainRate = this.markedPackets >= OVERLOAD.packets;
    const drainRate = hasDrainRate
      ? (OVERLOAD.rate * 8000 * this.markedBytes) / Math.max(1, this.drainMs)
      : 0;
    if (rate === Number.POSITIVE_INFINITY)
      return hasDrainRate ? Math.min(drainRate, MAX_UNUSED * delivered) : rate;

    this.alpha += GAIN * (share - this.alpha);
    if (this.onsets > 0) this.checkForClassic(rate, now);
    const increase =
      rate < MAX_UNUSED * delivered ? Math.min(MAX_INCREASE * rate, (1000 * PACKET_BITS) / round) : 0;
    const next = (share > 0 ? rate * (1 - this.alpha / 2) : rate) + (1 - share) * increase;
    this.isOverloaded = hasDrainRate && share > OVERLOAD.share;
    return this.isOverloaded ? Math.min(next, drainRate) : next;
  }

  private checkForClassic(rate: number, now: number): void {
    // A packet's delay includes the time that the bottleneck takes to send it.
    const wait = this.onsetDelay / this.onsets - (1000 * PACKET_BITS) / rate;
    this.classicRounds = Math.max(-CLASSIC_ROUNDS, this.classicRounds + (wait > CLASSIC_WAIT_MS ? 1 : -1));
    if (this.classicRounds < CLASSIC_ROUNDS) return;
    this.classicRounds = 0;
    this.classicSince = now;
  }
}
