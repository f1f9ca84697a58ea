import type { Meter } from '../../base/meter.ts';
import { TICK, type Timeline, type Timer, tickAfter } from '../../base/timeline.ts';
import { AudioLimit } from '../../congestion/audio-limit.ts';
import { CompetingFlowDetector } from '../../congestion/competing-flows.ts';
import { MIN_RATE } from '../../congestion/flow-state.ts';
import { Pacer } from '../../congestion/pacer.ts';
import { Prober } from '../../congestion/prober.ts';
import { RateMeter } from '../../congestion/rate-meter.ts';
import { ScalableResponse } from '../../congestion/scalable.ts';
import { TUNINGS } from '../../congestion/tuning.ts';
import { WindowCoupling, type WindowFlow } from '../../congestion/window-coupling.ts';
import type { Outbox } from '../../transport/udp/outbox.ts';
import type { PerPacketFeedback } from '../../wire/rtcp/packet-feedback.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import { FeedbackReceiver, type SentCounters } from './feedback-receiver.ts';
import { CONGESTED, L4S_LEGS, PACING, PROBES, TARGET, TRIPS } from './metrics.ts';
import type { ReportedSession } from './report-reader.ts';
import type { CongestionOptions, CongestionState, CongestionStats, L4sResponse } from './schema.ts';
import type { SendLog } from './send-log.ts';
import { RateSharing } from './sharing.ts';

/** How often a leg that is not limited is looked at. */
const IDLE_TICK = 5 * TICK;
/** A path that has carried all that is wanted for this long is no longer limited. */
const FORGET_MS = 30_000;
/** For this long after congestion, the pacer does not speed up to clear a backlog of layered video. */
const STRICT_MS = 2000;
/** The background loss above which retransmissions are sent twice. */
const LOSSY = 0.02;
const DEFAULT_MAX_PLAYOUT_DELAY = 250;

/** What congestion control needs of its leg. */
export interface ControlledLeg {
  readonly timeline: Timeline;
  readonly meter: Meter;
  readonly outbox: Outbox;
  options(): CongestionOptions | undefined;
  /** The leg's SCTP association, if it has one. */
  dataFlow(): WindowFlow | undefined;
  audioLimitChanged(): void;
  /** Called when `l4s` has changed. */
  l4sChanged(): void;
  stateChanged(stats: CongestionStats): void;
}

/**
 * Holds what Weir sends on a leg to what the leg's path can carry. It does nothing until the leg gives
 * feedback.
 */
export class CongestionControl implements SentCounters {
  // The packet path uses only these first fields, which therefore lie together in memory.
  /** Present only while the leg is limited. */
  pacer: Pacer | undefined;
  /** Whether the leg has given feedback, so that `noteSent` must be called for each packet. */
  watching = false;
  sentBytes = 0;
  unloggedBytes = 0;
  unanswered = 0;
  private audioBytes = 0;

  unansweredSince = 0;
  readonly sharing = new RateSharing();
  readonly audioLimit = new AudioLimit();
  /** On a leg that may be sent ECT(1): `scalable` while it is, and `classic` after a fallback to ECT(0). */
  l4s: L4sResponse | undefined;
  private scalable: ScalableResponse | undefined;
  /** Undefined until the leg sends RTCP. */
  private feedback: FeedbackReceiver | undefined;
  private state: CongestionState = 'unlimited';
  private readonly prober = new Prober();
  private readonly competingFlows = new CompetingFlowDetector();
  private isPadding = false;
  private coupling: WindowCoupling | undefined;
  private readonly audio = new RateMeter();
  /** When a video last had a higher layer that did not fit. */
  private shortAt = 0;
  private readonly timeline: Timeline;
  private readonly meter: Meter;
  private readonly timer: Timer;

  constructor(private readonly leg: ControlledLeg) {
    this.timeline = leg.timeline;
    this.meter = leg.meter;
    this.timer = this.timeline.timer(() => this.tick());
  }

  /** In bit/s, with IP and UDP headers; `Infinity` while the leg is not limited. */
  get rate(): number {
    return Math.max(this.feedback?.estimator.rate ?? Number.POSITIVE_INFINITY, this.floor);
  }

  /** The share of packets that the path has been found to lose at any rate. */
  get backgroundLoss(): number {
    return this.feedback?.estimator.backgroundLoss ?? 0;
  }

  /** The rate at which audio is being sent, in bit/s. */
  get audioRate(): number {
    return this.audio.rate;
  }

  /** Whether a retransmission is likely enough to be lost that it is worth sending twice. */
  get isLossy(): boolean {
    const estimator = this.feedback?.estimator;
    return (
      estimator !== undefined &&
      (estimator.backgroundLoss > LOSSY || (this.isPadding && estimator.ceiling.isKnown))
    );
  }

  /** `bytes` counts IP and UDP headers. `logged` says that the packet is in a send log. */
  noteSent(bytes: number, isAudio: boolean, logged: boolean): void {
    this.sentBytes = (this.sentBytes + bytes) | 0;
    if (isAudio) this.audioBytes = (this.audioBytes + bytes) | 0;
    if (!logged) this.unloggedBytes = (this.unloggedBytes + bytes) | 0;
    else if (this.unanswered++ === 0) this.unansweredSince = this.timeline.now;
    this.pacer?.spend(bytes);
  }

  /** Takes the message that a `PacketFeedbackReader` has just read. */
  receivePacketFeedback(kind: PerPacketFeedback, log: SendLog): void {
    const feedback = this.feedback ?? this.openFeedback();
    const before = feedback.estimator.rate;
    feedback.receivePacketFeedback(kind, log);
    this.react(feedback, before);
  }

  /** Takes the rest of a datagram's RTCP. */
  receiveReports(session: ReportedSession, packets: readonly RtcpPacket[]): void {
    const feedback = this.feedback ?? this.openFeedback();
    const before = feedback.estimator.rate;
    feedback.receiveReports(session, packets);
    this.react(feedback, before);
  }

  /** A burst that will not be repeated has lost packets. Reports of those should not lower the rate. */
  excuseLoss(): void {
    (this.feedback ?? this.openFeedback()).excuseLoss();
  }

  /** Takes whether the leg may be sent ECT(1). */
  allowL4s(isAllowed: boolean): void {
    this.scalable = isAllowed ? (this.scalable ?? new ScalableResponse()) : undefined;
    if (this.feedback) this.feedback.estimator.scalable = this.scalable;
    this.updateL4s();
  }

  /** The longest playout delay that the leg may be asked for, in ms. */
  get maxPlayoutDelay(): number {
    return this.leg.options()?.maxPlayoutDelay ?? DEFAULT_MAX_PLAYOUT_DELAY;
  }

  /** The weight of the video from one source leg. */
  priorityOf(source: string): number {
    const { sources = {}, video = 1 } = this.leg.options()?.priority ?? {};
    return (Object.hasOwn(sources, source) ? sources[source] : undefined) ?? video;
  }

  stats(): CongestionStats | undefined {
    const { feedback, state, rate } = this;
    if (!feedback?.kind) return undefined;
    return {
      state,
      breaker: feedback.breakers.tripped,
      targetBitrate: Number.isFinite(rate) ? Math.round(rate) : undefined,
      feedback: feedback.kind,
      bitrate: Math.round(feedback.sending.rate),
      queuingDelay: feedback.estimator.path?.queue,
      backgroundLoss: feedback.perPacket ? feedback.estimator.backgroundLoss : undefined,
      policedBitrate: feedback.estimator.ceiling.isKnown
        ? Math.round(feedback.estimator.ceiling.limit)
        : undefined,
      l4s: this.l4s,
      pacerDelay: this.pacer?.delay ?? 0,
      probing: this.isPadding,
    };
  }

  close(): void {
    this.timer.cancel();
    this.pacer?.close();
    this.allowL4s(false);
    if (this.state !== 'unlimited') this.meter.series(CONGESTED, this.state).value--;
    this.state = 'unlimited';
  }

  /** The rate that is kept, whatever the estimate, while another flow fills the queue. */
  private get floor(): number {
    const { keptRate } = this.competingFlows;
    return keptRate && keptRate + this.audio.rate;
  }

  private openFeedback(): FeedbackReceiver {
    this.feedback = new FeedbackReceiver(this.timeline, this.meter, this);
    this.feedback.estimator.scalable = this.scalable;
    return this.feedback;
  }

  /**
   * Starts the ticks at the first feedback. A sharp change of rate is acted on at once, and any other at the
   * next tick.
   */
  private react({ kind, estimator: { rate } }: FeedbackReceiver, rateBefore: number): void {
    if (!kind) return;
    if (!this.watching || rate < 0.95 * rateBefore || rate > 2 * rateBefore) this.timer.after(0);
    this.watching = true;
  }

  private tick(): void {
    const feedback = this.feedback as FeedbackReceiver;
    const { estimator, breakers } = feedback;
    const { now } = this.timeline;
    this.audio.sample(this.audioBytes, now);
    this.coupleData(feedback, now);
    feedback.check(now);
    this.updateL4s();
    if (breakers.tripped) estimator.cut(MIN_RATE, now);
    if (now - Math.max(estimator.congestedAt, this.shortAt) > FORGET_MS && !estimator.isShallow(now))
      estimator.assume(Number.POSITIVE_INFINITY);
    const hasFeedback = feedback.perPacket && !feedback.silent && !breakers.tripped;
    this.competingFlows.update(hasFeedback ? estimator : undefined, this.audio.rate, now);

    const isLimited = Number.isFinite(estimator.rate);
    if (isLimited) this.limit(feedback, now);
    else if (this.pacer) this.release(this.pacer);
    const congestedAt = this.competingFlows.since ?? estimator.congestedAt;
    if (this.audioLimit.update(this.rate, this.audio.rate, congestedAt, now)) this.leg.audioLimitChanged();
    this.timer.at(tickAfter(now, this.pacer || this.coupling ? TICK : IDLE_TICK));
    const estimated = isLimited && !estimator.tentative ? 'limited' : 'unlimited';
    this.enter(breakers.tripped ? 'tripped' : feedback.silent ? 'silent' : estimated);
  }

  /**
   * Applies the leg's `coupling` option, and takes in what SCTP has done to its window since the last tick.
   */
  private coupleData(feedback: FeedbackReceiver, now: number): void {
    const { exchange } = feedback.estimator;
    exchange.algorithm = this.leg.options()?.coupling ?? 'fsev2';
    const flow = exchange.algorithm === 'fsev2' ? this.leg.dataFlow() : undefined;
    if (flow !== this.coupling?.flow) {
      this.coupling?.release();
      this.coupling = flow && new WindowCoupling(flow);
    }
    this.coupling?.sample(now);
    if (Number.isFinite(exchange.total)) this.coupling?.report(feedback.estimator, now);
    feedback.dataRate = this.coupling?.delivered ?? 0;
  }

  /** Gives audio what it takes, shares the rest among the videos and the data, and sets the pacer. */
  private limit(feedback: FeedbackReceiver, now: number): void {
    const { coupling, leg, rate, sharing } = this;
    const { estimator } = feedback;
    const { queueing } = estimator;
    this.pacer ??= new Pacer(this.timeline, leg.outbox, () => this.pad());
    const { pacer } = this;
    const reserved = feedback.breakers.tripped ? rate : Math.min(rate, this.audio.rate);
    const carried = Math.max(Math.min(estimator.proven, estimator.ceiling.limit), this.floor);
    // What is lost is sent again, most of it twice, which takes its share of the rate.
    const useful = 1 / (1 + 2 * estimator.backgroundLoss);
    const { data, dataDue, shortfall, isAllLayered } = sharing.update(
      {
        rate: useful * (rate - reserved),
        proven: useful * Math.max(0, carried - reserved),
        backlog: pacer.delay,
        queueing,
        restoredAt: estimator.restoredAt,
        isTrial: estimator.isInTrial,
      },
      coupling && { priority: leg.options()?.priority?.data ?? 1, desired: coupling.desired },
      now,
    );
    estimator.tuning = TUNINGS[coupling?.flow.backlogged ? 'bursty' : isAllLayered ? 'layered' : 'smooth'];
    coupling?.assign(data);
    pacer.rate = rate - Math.min(data, dataDue);
    pacer.even = estimator.isShallow(now);
    pacer.strict = queueing || pacer.even || (isAllLayered && now - estimator.congestedAt < STRICT_MS);
    pacer.rest(estimator.drainTime);
    estimator.drainTime = 0;
    this.probe(feedback, shortfall, now);
    if (this.isPadding) pacer.wake();
    this.meter.series(TARGET).observe(rate / 8);
    this.meter.series(PACING).observe(pacer.delay / 1000);
  }

  /** Looks for the `shortfall` in rate that keeps some video from its next layer. */
  private probe(feedback: FeedbackReceiver, shortfall: number | undefined, now: number): void {
    const { prober } = this;
    const { estimator } = feedback;
    prober.observe(estimator.congestedAt, estimator.proven, now);
    if (shortfall !== undefined) this.shortAt = now;
    // Data that is waiting probes the path by itself.
    if (shortfall === undefined || this.coupling?.flow.backlogged) prober.idle(now);
    else if (!estimator.mayProbe(now)) prober.padding = false;
    else if (feedback.kind !== 'reports' && this.sharing.findPadder())
      prober.padWhenDue(estimator.proven, now);
    else if (prober.takeTrial(now))
      estimator.assume(1.05 * (Math.max(estimator.proven, this.audio.rate) + shortfall));
    this.isPadding = prober.padding && shortfall !== 0;
  }

  private pad(): boolean {
    const sent = this.isPadding && this.sharing.pad();
    if (sent) this.meter.count(PROBES);
    return sent;
  }

  private release(pacer: Pacer): void {
    this.isPadding = false;
    this.coupling?.release();
    this.sharing.release();
    // The pacer stays until it is empty, or new packets would overtake those in it.
    pacer.rate *= 2;
    if (!pacer.empty) return;
    pacer.close();
    this.pacer = undefined;
  }

  private updateL4s(): void {
    const { scalable, meter } = this;
    const l4s = scalable && (scalable.isClassic(this.timeline.now) ? 'classic' : 'scalable');
    if (l4s === this.l4s) return;
    if (this.l4s) meter.series(L4S_LEGS, this.l4s).value--;
    if (l4s) meter.series(L4S_LEGS, l4s).value++;
    this.l4s = l4s;
    this.leg.l4sChanged();
  }

  private enter(state: CongestionState): void {
    const { meter } = this;
    if (state === this.state) return;
    if (this.state !== 'unlimited') meter.series(CONGESTED, this.state).value--;
    if (state !== 'unlimited') meter.series(CONGESTED, state).value++;
    this.state = state;
    const stats = this.stats() as CongestionStats;
    if (stats.breaker) meter.count(TRIPS, stats.breaker);
    this.leg.stateChanged(stats);
  }
}
