import type { Meter } from '../../base/meter.ts';
import { TICK, type Timeline, type Timer, tickAfter } from '../../base/timeline.ts';
import { AudioLimit } from '../../congestion/audio-limit.ts';
import { CompetingFlowDetector } from '../../congestion/competing-flows.ts';
import { MIN_RATE } from '../../congestion/flow-state.ts';
import { Pacer } from '../../congestion/pacer.ts';
import { Prober } from '../../congestion/prober.ts';
import { RateMeter } from '../../congestion/rate-meter.ts';
import { TUNINGS } from '../../congestion/tuning.ts';
import { WindowCoupling } from '../../congestion/window.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import type { Leg } from '../leg.ts';
import type { RtpSession } from '../rtp-session.ts';
import { Feedback } from './feedback.ts';
import { CONGESTED, PACING, PROBES, TARGET, TRIPS } from './metrics.ts';
import type { CongestionState, CongestionStats } from './schema.ts';
import { shareOut, type VideoFlow } from './sharing.ts';

/** How often a link that is not limited is looked at. */
const IDLE_TICK = 5 * TICK;
/** A link that has carried all that is wanted for this long is no longer limited. */
const FORGET_MS = 30_000;
/** Stepped video's backlog is not hurried for this long after congestion. */
const STRICT_MS = 2000;

/** Holds what Weir sends on a leg to what its link can carry. It does nothing until the leg reports on that. */
export class CongestionControl {
  readonly videos = new Set<VideoFlow>();
  readonly audioLimit = new AudioLimit();
  /** Present only while the link is limited. */
  pacer: Pacer | undefined;
  /** Undefined until the leg sends RTCP. */
  private feedback: Feedback | undefined;
  private state: CongestionState = 'unlimited';
  private readonly prober = new Prober();
  private readonly crowding = new CompetingFlowDetector();
  private padder: VideoFlow | undefined;
  private coupling: WindowCoupling | undefined;
  private audioBytes = 0;
  private readonly audio = new RateMeter();
  private wantingAt = 0;
  private readonly timeline: Timeline;
  private readonly meter: Meter;
  private readonly timer: Timer;

  constructor(private readonly leg: Leg) {
    this.timeline = leg.context.timeline;
    this.meter = leg.context.meter;
    this.timer = this.timeline.timer(() => this.tick());
  }

  /** In bit/s, with IP and UDP headers; `Infinity` while the link is not limited. */
  get rate(): number {
    return Math.max(this.feedback?.estimator.rate ?? Number.POSITIVE_INFINITY, this.floor);
  }

  /** Whether packets are to be told to `noteSent`. */
  get watching(): boolean {
    return this.feedback?.kind !== undefined;
  }

  noteSent(bytes: number, isAudio: boolean, logged: boolean): void {
    if (isAudio) this.audioBytes += bytes;
    this.feedback?.noteSent(bytes, logged, this.timeline);
    this.pacer?.spend(bytes);
  }

  receive(session: RtpSession, packets: readonly RtcpPacket[]): void {
    this.feedback ??= new Feedback();
    const before = this.rate;
    this.feedback.receive(session, packets);
    if (!this.watching) return;
    // A sharp change cannot wait for the next tick.
    if (!this.timer.armed || this.rate < 0.95 * before || this.rate > 2 * before) this.timer.after(0);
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
      queuingDelay: feedback.estimator.reading?.queue,
      pacerDelay: this.pacer?.delay ?? 0,
      probing: this.padder !== undefined,
    };
  }

  close(): void {
    this.timer.cancel();
    this.pacer?.close();
    if (this.state !== 'unlimited') this.meter.series(CONGESTED, this.state).value--;
    this.state = 'unlimited';
  }

  private get floor(): number {
    const { kept } = this.crowding;
    return kept && kept + this.audio.rate;
  }

  private tick(): void {
    const feedback = this.feedback as Feedback;
    const { estimator, breakers } = feedback;
    const { now } = this.timeline;
    this.audio.sample(this.audioBytes, now);
    this.couple(feedback, now);
    feedback.check(now);
    if (breakers.tripped) estimator.fall(MIN_RATE, now);
    if (now - Math.max(estimator.congestedAt, this.wantingAt) > FORGET_MS)
      estimator.assume(Number.POSITIVE_INFINITY);
    this.watchCrowd(feedback, now);

    const limited = Number.isFinite(estimator.rate);
    if (limited) this.limit(feedback, now);
    else if (this.pacer) this.release(this.pacer);
    if (this.audioLimit.update(this.rate, this.audio.rate, this.crowding.since ?? estimator.congestedAt, now))
      this.leg.context.audioLimitChanged(this.leg);
    this.timer.at(tickAfter(now, this.pacer || this.coupling ? TICK : IDLE_TICK));
    const heard = limited && !estimator.tentative ? 'limited' : 'unlimited';
    this.enter(breakers.tripped ? 'tripped' : feedback.silent ? 'silent' : heard);
  }

  private watchCrowd({ estimator, perPacket, silent, breakers }: Feedback, now: number): void {
    const { rate, reading, queueing } = estimator;
    const heard = reading && perPacket && !silent && !breakers.tripped;
    this.crowding.update(
      heard ? { spare: rate - this.audio.rate, queueing, loss: reading.loss } : undefined,
      now,
    );
  }

  /** Follows the leg's options, and takes in what the association has done. */
  private couple(feedback: Feedback, now: number): void {
    const { exchange } = feedback.estimator;
    exchange.algorithm = this.leg.description.options.congestion?.coupling ?? 'fsev2';
    const flow = exchange.algorithm === 'fsev2' ? this.leg.data.association : undefined;
    if (flow !== this.coupling?.flow) this.coupling = flow && new WindowCoupling(flow);
    this.coupling?.sample(now);
    if (Number.isFinite(exchange.total)) this.coupling?.report(feedback.estimator, now);
    feedback.dataRate = this.coupling?.delivered ?? 0;
  }

  private limit(feedback: Feedback, now: number): void {
    const { coupling, leg, rate } = this;
    const { estimator } = feedback;
    const { queueing } = estimator;
    const proven = Math.max(estimator.proven, this.floor);
    this.pacer ??= new Pacer(this.timeline, leg.context.transport.writer, () => this.pad());
    const { pacer } = this;
    const taken = feedback.breakers.tripped ? rate : Math.min(rate, this.audio.rate);
    const priority = leg.description.options.congestion?.priority?.data ?? 1;
    const claims = [...this.videos].flatMap((video) => video.claim() ?? []);
    const stepped = claims.every((claim) => 'rungs' in claim);
    estimator.tuning = TUNINGS[coupling?.flow.backlogged ? 'bursty' : stepped ? 'stepped' : 'smooth'];
    const { data, dataDue, shortfall } = shareOut(
      { rate: rate - taken, proven: Math.max(0, proven - taken), backlog: pacer.delay, queueing },
      claims,
      coupling && { priority, desired: coupling.desired },
    );
    coupling?.assign(data);
    pacer.rate = rate - Math.min(data, dataDue);
    pacer.strict = queueing || (stepped && now - estimator.congestedAt < STRICT_MS);
    pacer.rest(estimator.rest);
    estimator.rest = 0;
    this.probe(feedback, shortfall, now);
    if (this.padder) pacer.wake();
    this.meter.series(TARGET).observe(rate / 8);
    this.meter.series(PACING).observe(pacer.delay / 1000);
  }

  private probe(feedback: Feedback, shortfall: number | undefined, now: number): void {
    const { prober } = this;
    const { estimator } = feedback;
    prober.observe(estimator.congestedAt, estimator.proven, now);
    const padder = feedback.kind === 'reports' ? undefined : [...this.videos].find(({ canPad }) => canPad);
    if (shortfall !== undefined) this.wantingAt = now;
    // Data that is waiting probes the link by itself.
    if (shortfall === undefined || this.coupling?.flow.backlogged) prober.rest(now);
    else if (padder) prober.padWhenDue(estimator.proven, now);
    else if (prober.takeTrial(now))
      estimator.assume(1.05 * (Math.max(estimator.proven, this.audio.rate) + shortfall));
    this.padder = prober.padding && shortfall !== 0 ? padder : undefined;
  }

  private pad(): boolean {
    const sent = this.padder !== undefined && this.videos.has(this.padder) && this.padder.pad();
    if (sent) this.meter.count(PROBES);
    return sent;
  }

  private release(pacer: Pacer): void {
    this.padder = undefined;
    this.coupling?.release();
    for (const video of this.videos) video.release();
    // What is queued must not be overtaken.
    pacer.rate *= 2;
    if (!pacer.empty) return;
    pacer.close();
    this.pacer = undefined;
  }

  private enter(state: CongestionState): void {
    const { meter } = this;
    if (state === this.state) return;
    if (this.state !== 'unlimited') meter.series(CONGESTED, this.state).value--;
    if (state !== 'unlimited') meter.series(CONGESTED, state).value++;
    this.state = state;
    const stats = this.stats() as CongestionStats;
    if (stats.breaker) meter.count(TRIPS, stats.breaker);
    this.leg.context.congestionChanged(this.leg, stats);
  }
}
