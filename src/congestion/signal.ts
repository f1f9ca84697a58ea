import { BaseDelay } from './base-delay.ts';
import type { Tuning } from './tuning.ts';

/** What became of one packet. Times are in ms; `arrival` is on the receiver's clock, and NaN if there is none. */
export interface PacketResult {
  sent: number;
  arrival: number;
  /** With IP and UDP headers. */
  bytes: number;
  lost: boolean;
  marked: boolean;
}

/** The state of a path. Delays are in ms, and rates in bit/s. */
export interface Reading {
  /** d_queue. */
  queue: number;
  /** d_tilde: `queue`, played down while a loss-based flow seems to be filling it. */
  warpedQueue: number;
  /** p_loss and p_mark. */
  loss: number;
  marking: number;
  /** r_recv. */
  received: number;
  /** Whether the window shows no congestion at all, which is rmode 0. */
  clear: boolean;
  /** Whether so much is lost or marked that it can only be overload. */
  heavy: boolean;
  /** While packets are queueing: what goes in, what comes out, and the first and last packets' waits. */
  busy: { offered: number; delivered: number; from: number; to: number } | undefined;
}

interface Sample extends PacketResult {
  /** Its own queuing delay, and whether the filtered one showed a queue at its time. */
  delay: number;
  queued: boolean;
}

// RFC 8698 §4.1, Figure 3.
const LOGWIN = 500;
const DELTA = 100;
const ALPHA = 0.1;
const MULTILOSS = 7;
const QTH = 50;
const LAMBDA = 0.5;
const FILTER_SAMPLES = 15;
/** Fifteen audio packets would take 300 ms, too long to wait for news of a queue. */
const FILTER_MS = 150;
const LOSS_INTERVALS = 8;
const HEAVY = 0.1;
/** A packet that waited this long found the bottleneck busy. */
const BUSY_DELAY_MS = 10;
const MIN_BUSY = { ms: 100, packets: 4 };
const MIN_MARKED = { ms: 25, packets: 3 };
/** Jitter is taken to lift the filtered delay by twice what it adds to the scatter above it. */
const MAX_SCATTER_MS = 20;
const SCATTER_PACKETS = 256;
const JITTER_LIFT = 2;

/** NADA's receiver side (RFC 8698 §4.2 and §5.1), run at the sender on per-packet feedback. */
export class Signal {
  private readonly base = new BaseDelay();
  /** The last LOGWIN of packets, in the order sent. */
  private samples: Sample[] = [];
  private queue = 0;
  private least = 0;
  private scatter = 0;
  private loss = 0;
  private marking = 0;
  private ignoreBefore = Number.NEGATIVE_INFINITY;
  private lossIntervals: number[] = [];
  private sinceLoss = Number.POSITIVE_INFINITY;

  /** Returns whether the packet went straight through, with no queue in its way. */
  add(result: PacketResult, tuning: Tuning): boolean {
    const { samples } = this;
    const oneWay = result.arrival - result.sent;
    if (!Number.isNaN(oneWay)) this.base.note(oneWay, result.sent);
    const delay = oneWay - this.base.value;
    if (!Number.isNaN(delay)) {
      this.least = this.filter(delay, result.sent);
      this.scatter += (Math.min(MAX_SCATTER_MS, delay - this.least) - this.scatter) / SCATTER_PACKETS;
      this.queue = Math.max(
        0,
        this.least - tuning.slack - JITTER_LIFT * Math.max(0, this.scatter - tuning.scatter),
      );
    }
    const { sent, arrival, bytes, lost, marked } = result;
    const sample = { sent, arrival, bytes, lost, marked, delay, queued: this.queue >= tuning.empty };
    let at = samples.length;
    while (at > 0 && (samples[at - 1] as Sample).sent > sent) at--;
    samples.splice(at, 0, sample);
    this.sinceLoss++;
    if (isCongestionLoss(sample)) this.noteLoss();
    return delay < BUSY_DELAY_MS + tuning.slack && !marked;
  }

  /** The rate was cut at `now`. What happened to earlier packets has been answered for. */
  restart(now: number): void {
    this.ignoreBefore = now;
    this.loss = this.marking = 0;
  }

  /**
   * Undefined while there is no news of a packet sent since `restart`. `elapsed` is since the last reading;
   * `shared` says that a bulk transfer is in the same queue.
   */
  read(elapsed: number, shared: boolean): Reading | undefined {
    const newest = this.samples.at(-1)?.sent ?? 0;
    this.samples = this.samples.filter(({ sent }) => sent >= newest - LOGWIN);
    const fresh = this.samples.filter(({ sent }) => sent > this.ignoreBefore);
    if (fresh.length === 0) return undefined;

    const count = (test: (sample: Sample) => boolean): number => fresh.filter(test).length;
    const marked = count((sample) => sample.marked);
    const weight = 1 - (1 - ALPHA) ** (elapsed / DELTA);
    this.loss += weight * (count(isCongestionLoss) / fresh.length - this.loss);
    this.marking += weight * (marked / fresh.length - this.marking);
    const busy = busyPeriod(fresh, shared);
    const markedRun =
      busy !== undefined &&
      fresh.slice(1 - MIN_MARKED.packets).every((sample) => sample.marked || sample.lost);
    const heavy =
      markedRun ||
      marked > HEAVY * fresh.length + 1 ||
      isHeavyLoss(
        count((sample) => sample.lost),
        fresh.length,
      );
    const clear = !heavy && marked === 0 && !this.samples.some(({ queued }) => queued);
    if (clear) {
      this.lossIntervals = [];
      this.sinceLoss = Number.POSITIVE_INFINITY;
    }
    const { queue, loss, marking } = this;
    const received = receivedRate(this.samples);
    return { queue, warpedQueue: this.warp(), loss, marking, received, clear, heavy, busy };
  }

  /** Tells whether the sender is holding back enough that a queue of its own making would drain. */
  noteRestraint(holdingBack: boolean, now: number): void {
    const lossless = !this.samples.some(isCongestionLoss);
    this.base.watch(this.base.value + this.least, holdingBack && lossless, now);
  }

  private noteLoss(): void {
    if (Number.isFinite(this.sinceLoss))
      this.lossIntervals = [this.sinceLoss, ...this.lossIntervals.slice(0, LOSS_INTERVALS - 1)];
    this.sinceLoss = 0;
  }

  private filter(delay: number, sent: number): number {
    const { samples } = this;
    let least = delay;
    for (let at = samples.length - 1; at >= 0 && at > samples.length - FILTER_SAMPLES; at--) {
      const sample = samples[at] as Sample;
      if (sample.sent < sent - FILTER_MS) break;
      if (sample.delay < least) least = sample.delay;
    }
    return least;
  }

  /** RFC 8698 §4.2 (1), fading out over one loss interval (§5.1.2). */
  private warp(): number {
    const { queue, lossIntervals } = this;
    if (queue < QTH || lossIntervals.length === 0) return queue;
    const interval = lossIntervals.reduce((sum, each) => sum + each) / lossIntervals.length;
    const faded = Math.min(1, Math.max(0, this.sinceLoss / interval - MULTILOSS));
    return faded * queue + (1 - faded) * QTH * Math.exp((-LAMBDA * (queue - QTH)) / QTH);
  }
}

/** Whether more than a tenth is lost, by a margin that chance seldom explains. */
export function isHeavyLoss(lost: number, packets: number): boolean {
  return lost > HEAVY * packets + 2 * Math.sqrt(HEAVY * packets) + 1;
}

/** A loss with no queue behind it is put down to the link, as on a radio: sending less would not help. */
function isCongestionLoss({ lost, queued }: Sample): boolean {
  return lost && queued;
}

/** The bits that follow the first packet, as its own took their time before the span began. */
function bitsAfterFirst(samples: readonly Sample[]): number {
  return 8 * samples.reduce((sum, { bytes }, index) => sum + (index > 0 ? bytes : 0), 0);
}

/** Over the longer of the two spans, so that packets which arrive bunched do not pass for capacity. */
function receivedRate(samples: readonly Sample[]): number {
  const arrived = samples.filter(({ delay }) => !Number.isNaN(delay));
  const [first, last] = [arrived[0], arrived.at(-1)];
  if (!first || !last) return 0;
  const span = Math.max(last.arrival - first.arrival, last.sent - first.sent, MIN_BUSY.ms);
  return (1000 * bitsAfterFirst(arrived)) / span;
}

/** The latest packets that all had to queue. They left the bottleneck back to back, at its rate. */
function busyPeriod(samples: readonly Sample[], shared: boolean): Reading['busy'] {
  const from = samples.findLastIndex(({ delay }) => delay < BUSY_DELAY_MS) + 1;
  const arrived = samples.slice(from).filter(({ delay }) => !Number.isNaN(delay));
  const [first, last] = [arrived[0], arrived.at(-1)];
  if (!first || !last) return undefined;
  // A mark is the bottleneck's own word for it, and needs less confirmation.
  const least = last.marked ? MIN_MARKED : MIN_BUSY;
  if (arrived.length < least.packets || last.arrival - first.arrival < least.ms) return undefined;
  const sent = samples.slice(samples.indexOf(first), samples.indexOf(last) + 1);
  const offered = (1000 * bitsAfterFirst(sent)) / Math.max(1, last.sent - first.sent);
  return {
    offered,
    delivered: Math.min(offered, drainRate(arrived, shared)),
    from: first.delay,
    to: last.delay,
  };
}

/**
 * Leaves the longest gap out: a bottleneck's rate is the same without it, and a stall is nothing but that gap.
 * In a shared queue, though, a long gap is the other flow's burst.
 */
function drainRate(arrived: readonly Sample[], shared: boolean): number {
  const gaps = arrived
    .slice(1)
    .map(({ arrival, bytes }, index) => ({ ms: arrival - (arrived[index] as Sample).arrival, bytes }));
  const kept = gaps.sort((a, b) => b.ms - a.ms).slice(gaps.length > 2 && !shared ? 1 : 0);
  const ms = kept.reduce((sum, gap) => sum + gap.ms, 0);
  return (8000 * kept.reduce((sum, gap) => sum + gap.bytes, 0)) / Math.max(1, ms);
}
