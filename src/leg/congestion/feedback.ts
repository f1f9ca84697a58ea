import type { Timeline } from '../../base/timeline.ts';
import { Breakers } from '../../congestion/breakers.ts';
import { Estimator, type Tally } from '../../congestion/estimator.ts';
import { MIN_RATE } from '../../congestion/flow-state.ts';
import { RateMeter } from '../../congestion/rate-meter.ts';
import type { CongestionFeedback, RtcpPacket, TransportFeedback } from '../../wire/rtcp/packets.ts';
import type { RtpSession } from '../rtp-session.ts';
import { FEEDBACK, type FeedbackKind, QUEUING } from './metrics.ts';
import { ReportReader } from './reports.ts';
import { RemoteClock } from './send-log.ts';

/** Per-packet feedback has stopped when this many packets have gone this long, and a round trip, without any. */
const SILENT_PACKETS = 10;
const SILENT_MS = 1000;
const HALVING_MS = 500;
/** A kind of feedback that has been missing this long gives way to the next best. */
const LAPSE_MS = 10_000;
/** Reports are added up over at least this long, unless they bring marks. */
const TALLY_MS = 500;

/** Follows all that a leg says about what Weir sends it, and makes an estimate of the best of it. */
export class Feedback {
  readonly estimator = new Estimator();
  readonly breakers = new Breakers();
  /** Undefined until the leg first reports on what it is sent. */
  kind: FeedbackKind | undefined;
  readonly sending = new RateMeter();
  /** What coupled data delivers, in bit/s. */
  dataRate = 0;
  private bytes = 0;
  /** Of packets that per-packet feedback cannot cover. */
  private unloggedBytes = 0;
  private readonly unlogged = new RateMeter();
  private kindHeardAt = 0;
  private unanswered = 0;
  private unansweredSince = 0;
  /** While feedback has stopped: the rate before, and when it was last halved. */
  private silence: { rate: number; halvedAt: number } | undefined;
  private readonly clock = new RemoteClock();
  private readonly reports = new ReportReader();
  private tally: Tally & { since: number; bytes: number } = {
    expected: 0,
    lost: 0,
    marked: 0,
    since: 0,
    bytes: 0,
  };

  get silent(): boolean {
    return this.silence !== undefined;
  }

  get perPacket(): boolean {
    return this.kind === 'ccfb' || this.kind === 'transport-cc';
  }

  noteSent(bytes: number, logged: boolean, timeline: Timeline): void {
    this.bytes += bytes;
    if (!logged) this.unloggedBytes += bytes;
    else if (this.unanswered++ === 0) this.unansweredSince = timeline.now;
  }

  receive(session: RtpSession, packets: readonly RtcpPacket[]): void {
    const { now } = session.timeline;
    this.breakers.hear(now);
    for (const packet of packets) {
      if (packet.type === 'ccfb' || packet.type === 'transport-cc') this.takeResults(session, packet, now);
      else if (packet.type === 'remb' && packet.streams.some((ssrc) => session.sendStreams.has(ssrc))) {
        if (this.prefers(session, 'remb'))
          this.estimator.takeEstimate(packet.bitrate, this.sending.rate, now);
      }
    }
    const observation = this.reports.read(session, packets);
    if (!observation) return;
    this.breakers.observe(observation, now);
    this.prefers(session, 'reports');
    this.takeTally(observation, now);
  }

  /** Measures what is being sent, and lowers the rate while nothing is heard of it (RFC 8888 §5). */
  check(now: number): void {
    const { estimator } = this;
    this.sending.sample(this.bytes, now);
    this.unlogged.sample(this.unloggedBytes, now);
    this.breakers.checkSilence(this.sending.rate > 0, now);
    if (!this.perPacket || this.unanswered < SILENT_PACKETS) return;
    if (now - this.unansweredSince < SILENT_MS + estimator.roundTrip) return;
    if (this.silence && (now - this.silence.halvedAt < HALVING_MS || estimator.rate === MIN_RATE)) return;
    const rate = this.silence ? estimator.rate : Math.min(estimator.rate, this.sending.rate + this.dataRate);
    this.silence = { rate: this.silence?.rate ?? estimator.rate, halvedAt: now };
    estimator.fall(rate / 2, now);
  }

  /** Counts one message, and returns whether its kind is the one to follow. */
  private prefers({ meter, timeline: { now } }: RtpSession, kind: FeedbackKind): boolean {
    meter.count(FEEDBACK, kind);
    const lapsed = now - this.kindHeardAt > LAPSE_MS && (this.silent || !this.perPacket);
    if (this.kind && rank(kind) < rank(this.kind) && !lapsed) return false;
    if (!this.kind) this.tally.since = now;
    if (lapsed && rank(kind) < rank('ccfb')) this.silence = undefined;
    this.kind = kind;
    this.kindHeardAt = now;
    return true;
  }

  private takeResults(
    session: RtpSession,
    packet: TransportFeedback | CongestionFeedback,
    now: number,
  ): void {
    const { estimator } = this;
    const results = session.sections.some(({ feedback }) => feedback === packet.type)
      ? session.sendLog?.read(packet, this.clock, now)
      : [];
    if (!results?.length) return;
    this.prefers(session, packet.type);
    this.unanswered = 0;
    // If the path has narrowed meanwhile, the feedback that has now returned will say so.
    if (this.silence) estimator.assume(this.silence.rate);
    this.silence = undefined;
    estimator.takeResults(results, this.dataRate + this.unlogged.rate, now);
    if (estimator.reading) session.meter.series(QUEUING).observe(estimator.reading.queue / 1000);
  }

  /** A REMB tells of no losses or marks, and transport-cc of no marks. They count beside it, to lower the rate. */
  private takeTally(news: Tally, now: number): void {
    const { tally } = this;
    for (const key of ['expected', 'lost', 'marked'] as const) tally[key] += news[key];
    const elapsed = now - tally.since;
    if (elapsed < (tally.marked > 0 ? Math.max(TALLY_MS / 2, this.estimator.roundTrip) : TALLY_MS)) return;
    const sending = (8000 * (this.bytes - tally.bytes)) / elapsed + this.dataRate;
    const unheard =
      this.kind === 'remb' ? tally.lost + tally.marked : this.kind === 'ccfb' ? 0 : tally.marked;
    if (this.kind === 'reports' || unheard > 0) {
      this.estimator.takeTally(tally, sending, tally.since, now);
    }
    this.tally = { expected: 0, lost: 0, marked: 0, since: now, bytes: this.bytes };
  }
}

function rank(kind: FeedbackKind): number {
  return kind === 'reports' ? 0 : kind === 'remb' ? 1 : 2;
}
