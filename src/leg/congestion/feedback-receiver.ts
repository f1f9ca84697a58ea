import type { Meter, Series } from '../../base/meter.ts';
import type { Timeline } from '../../base/timeline.ts';
import { CircuitBreakers } from '../../congestion/circuit-breakers.ts';
import { type Estimate, Estimator, type ReportedCounts } from '../../congestion/estimator.ts';
import { MIN_RATE } from '../../congestion/flow-state.ts';
import { RateMeter } from '../../congestion/rate-meter.ts';
import { ccfbMessage } from '../../wire/rtcp/ccfb.ts';
import type { PerPacketFeedback } from '../../wire/rtcp/packet-feedback.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import { transportCcMessage } from '../../wire/rtcp/transport-cc.ts';
import { FEEDBACK, type FeedbackKind, LOSS_TRIALS, QUEUING, REPORTED } from './metrics.ts';
import { type ReportedSession, ReportReader } from './report-reader.ts';
import { RemoteClock, type SendLog } from './send-log.ts';

/**
 * Per-packet feedback has stopped when this many packets have gone this long, and a round trip, without any.
 */
const SILENT_PACKETS = 10;
const SILENT_MS = 1000;
const HALVING_MS = 500;
/** A kind of feedback that has been missing this long gives way to the next best. */
const LAPSE_MS = 10_000;
/** Receiver reports are added up over at least this long, unless they bring CE marks. */
const REPORT_PERIOD_MS = 500;
/** How long after a burst its losses may still be finding their way into receiver reports. */
const EXCUSED_MS = 700;

/** When the congestion breaker warns, the rate falls to this share of the rate that would trip it. */
const BREAKER_MARGIN = 0.8;

/** What has been sent on a leg. The byte counts include IP and UDP headers, and wrap at 32 bits. */
export interface SentCounters {
  readonly sentBytes: number;
  /** The part that per-packet feedback cannot cover. */
  readonly unloggedBytes: number;
  /** How many logged packets have left since the last per-packet feedback, and when the first of them did. */
  unanswered: number;
  readonly unansweredSince: number;
}

/**
 * Takes every kind of feedback that a leg gives on what Weir sends it, and passes the best kind to the
 * estimator.
 */
export class FeedbackReceiver {
  readonly estimator = new Estimator((cause) => this.meter.count(LOSS_TRIALS, cause));
  readonly breakers = new CircuitBreakers();
  /** The kind that is being followed; undefined until the leg first reports on what it is sent. */
  kind: FeedbackKind | undefined;
  readonly sending = new RateMeter();
  /** What the coupled data channels deliver, in bit/s. */
  dataRate = 0;
  private readonly unlogged = new RateMeter();
  private kindHeardAt = 0;
  /** While feedback has stopped: the estimate before it did, and when the rate was last halved. */
  private silence: { before: Estimate; halvedAt: number } | undefined;
  private readonly clock = new RemoteClock();
  private readonly reports = new ReportReader();
  /** What receiver reports have said since `since`, when `sentBytes` had been sent. */
  private period = { expected: 0, lost: 0, marked: 0, since: 0, sentBytes: 0 };
  private excusedUntil = Number.NEGATIVE_INFINITY;
  /** The counter of messages of `kind`. */
  private messages: Series | undefined;
  private readonly queuing: Series;
  private readonly results: Record<'delivered' | 'marked' | 'lost', Series>;

  constructor(
    private readonly timeline: Timeline,
    private readonly meter: Meter,
    private readonly sent: SentCounters,
  ) {
    this.queuing = meter.series(QUEUING);
    this.results = {
      delivered: meter.series(REPORTED, 'delivered'),
      marked: meter.series(REPORTED, 'marked'),
      lost: meter.series(REPORTED, 'lost'),
    };
  }

  get silent(): boolean {
    return this.silence !== undefined;
  }

  get perPacket(): boolean {
    return this.kind === 'ccfb' || this.kind === 'transport-cc';
  }

  /** Takes the message that was last read into `ccfbMessage` or `transportCcMessage`. */
  receivePacketFeedback(kind: PerPacketFeedback, log: SendLog): void {
    const { estimator, clock } = this;
    const { now } = this.timeline;
    this.breakers.hear(now);
    const results =
      kind === 'ccfb'
        ? log.readCcfb(ccfbMessage, clock, now)
        : log.readTransportCc(transportCcMessage, clock, now);
    if (results.count === 0) return;
    this.follows(kind);
    this.results.delivered.value += results.count - results.unreported - results.marked - results.lost;
    this.results.marked.value += results.marked;
    this.results.lost.value += results.lost;
    this.sent.unanswered = 0;
    // The rate from before the silence is restored. If the path has narrowed meanwhile, the feedback will
    // show it.
    if (this.silence) estimator.restore(this.silence.before, now);
    this.silence = undefined;
    estimator.takeResults(results, this.dataRate + this.unlogged.rate, now);
    if (estimator.path) this.queuing.observe(estimator.path.queue / 1000);
  }

  /** Takes the REMBs, receiver reports and ECN feedback of one datagram. */
  receiveReports(session: ReportedSession, packets: readonly RtcpPacket[]): void {
    const { now } = this.timeline;
    this.breakers.hear(now);
    for (const packet of packets) {
      if (packet.type !== 'remb' || !packet.streams.some((ssrc) => session.sendStreams.has(ssrc))) continue;
      if (this.follows('remb')) this.estimator.takeRemb(packet.bitrate, this.sending.rate, now);
    }
    const report = this.reports.read(session, packets);
    if (!report) return;
    const excess = this.breakers.observe(report, now);
    if (excess > 1)
      this.estimator.cut(Math.min(this.estimator.rate, (BREAKER_MARGIN * this.sending.rate) / excess), now);
    this.follows('reports');
    this.takeCounts(report, now);
  }

  excuseLoss(): void {
    this.excusedUntil = this.timeline.now + EXCUSED_MS;
  }

  /** Measures what is being sent, and lowers the rate while no feedback on it comes (RFC 8888 §5). */
  check(now: number): void {
    const { estimator, sent } = this;
    this.sending.sample(sent.sentBytes, now);
    this.unlogged.sample(sent.unloggedBytes, now);
    this.breakers.checkSilence(this.sending.rate > 0, now);
    if (!this.perPacket || sent.unanswered < SILENT_PACKETS) return;
    if (now - sent.unansweredSince < SILENT_MS + estimator.roundTrip) return;
    if (this.silence && (now - this.silence.halvedAt < HALVING_MS || estimator.rate === MIN_RATE)) return;
    const rate = this.silence ? estimator.rate : Math.min(estimator.rate, this.sending.rate + this.dataRate);
    this.silence = { before: this.silence?.before ?? estimator.estimate, halvedAt: now };
    estimator.cut(rate / 2, now);
  }

  /** Counts one message, and returns whether its kind is the one to follow. */
  private follows(kind: FeedbackKind): boolean {
    const { now } = this.timeline;
    const messages = (kind === this.kind && this.messages) || this.meter.series(FEEDBACK, kind);
    messages.value++;
    const hasLapsed = now - this.kindHeardAt > LAPSE_MS && (this.silent || !this.perPacket);
    if (this.kind && rank(kind) < rank(this.kind) && !hasLapsed) return false;
    if (!this.kind) this.startPeriod(now);
    if (hasLapsed && rank(kind) < rank('ccfb')) this.silence = undefined;
    this.kind = kind;
    this.kindHeardAt = now;
    this.messages = messages;
    return true;
  }

  /**
   * A REMB tells of no losses or marks, and transport-cc of no marks, so beside them these counts can still
   * lower the rate.
   */
  private takeCounts({ expected, lost, marked }: ReportedCounts, now: number): void {
    const { period, kind, estimator } = this;
    period.expected += expected;
    period.lost += lost;
    period.marked += marked;
    const elapsed = now - period.since;
    if (
      elapsed < (period.marked > 0 ? Math.max(REPORT_PERIOD_MS / 2, estimator.roundTrip) : REPORT_PERIOD_MS)
    )
      return;
    const sending = (8000 * ((this.sent.sentBytes - period.sentBytes) >>> 0)) / elapsed + this.dataRate;
    const unreported = kind === 'remb' ? period.lost + period.marked : kind === 'ccfb' ? 0 : period.marked;
    const isExcused = period.since < this.excusedUntil && period.marked === 0;
    if ((kind === 'reports' || unreported > 0) && !isExcused)
      estimator.takeReports(period, sending, period.since, now);
    this.startPeriod(now);
  }

  private startPeriod(now: number): void {
    this.period = { expected: 0, lost: 0, marked: 0, since: now, sentBytes: this.sent.sentBytes };
  }
}

function rank(kind: FeedbackKind): number {
  return kind === 'reports' ? 0 : kind === 'remb' ? 1 : 2;
}
