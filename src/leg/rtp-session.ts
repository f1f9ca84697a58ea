import type { Drops } from '../base/drops.ts';
import type { Meter } from '../base/meter.ts';
import type { Random } from '../base/random.ts';
import type { Timeline } from '../base/timeline.ts';
import type { RtpTransport } from '../transport/transport.ts';
import type { Ssrc } from '../wire/numbers.ts';
import { opaquePacket, writeRtcp } from '../wire/rtcp/compound.ts';
import type { RtcpPacket } from '../wire/rtcp/packets.ts';
import { RtpPacket } from '../wire/rtp.ts';
import { CongestionFeedbackSender } from './congestion/arrivals.ts';
import { SendLog } from './congestion/send-log.ts';
import { TransportFeedbackSender } from './congestion/transport-feedback.ts';
import { Continuity } from './continuity/continuity.ts';
import type { Format, RtcpDescription, SectionDescription, SessionDescription } from './description.ts';
import { EcnSender } from './ecn/sender.ts';
import { LocalSsrcs } from './local-ssrcs.ts';
import { MediaSection } from './media-section.ts';
import { Members } from './members.ts';
import { ROUND_TRIP, Traffic } from './metrics.ts';
import { type Member, ReceiveStream, type StreamOwner } from './receive/receive-stream.ts';
import { RtcpAggregator } from './rtcp/aggregator.ts';
import { forAudio, isRtcpOff } from './rtcp/interval.ts';
import { type RtcpOutput, SessionOutput } from './rtcp/output.ts';
import { Reporter } from './rtcp/reporter.ts';
import { RtcpScheduler } from './rtcp/scheduler.ts';
import { SendStream } from './send/send-stream.ts';
import type { LeaveReason, LegState, SessionState } from './state.ts';

/** A longer round trip comes from a report that echoes the wrong time. */
const MAX_ROUND_TRIP_MS = 10_000;
const RESTART_LEAP = 16_384;

/** What a session tells its room's mode. */
export interface SessionListener {
  /** Whether outgoing ECN marks, like sending times, are the senders' own, and not Weir's. */
  readonly forwardsRtcp: boolean;
  /** Whether the first packet of an unknown stream is one that Weir itself sent. */
  isLoopedRtp(session: RtpSession, packet: RtpPacket): boolean;
  /** Whether an unknown SSRC that reports under `cname` is one that Weir itself sent. */
  isLoopedRtcp(session: RtpSession, ssrc: number, cname: string): boolean;
  /** The session can now send, or sends somewhere new. */
  sessionReady(session: RtpSession): void;
  /** The session is about to close, and can still send. Its members have left. */
  sessionClosing(session: RtpSession): void;
  memberJoined(session: RtpSession, member: Member): void;
  /** `text` is the reason that a BYE gave. */
  memberLeft(session: RtpSession, member: Member, reason: LeaveReason, text?: Buffer): void;
  /** Sets the stream's `sink`. */
  streamStarted(session: RtpSession, stream: ReceiveStream): void;
  streamEnded(session: RtpSession, stream: ReceiveStream, reason: LeaveReason): void;
  /** One datagram's packets, after the session has taken its own note of them. */
  rtcpReceived(session: RtpSession, packets: readonly RtcpPacket[], arrival: number): void;
  ecnChanged(session: RtpSession): void;
}

/** What a session needs of its leg. */
export interface SessionOwner extends LegState {
  admitMember(): boolean;
}

/** One RTP session, or subsession, between Weir and an endpoint: an SSRC space and its RTCP. */
export class RtpSession implements SessionState, StreamOwner {
  // What each packet uses is declared first, so that it lies in the object's first cache lines.
  /** Present where the endpoint reports on each packet, and Weir is the one to act on that. */
  sendLog: SendLog | undefined;
  /** Set by each packet sent, and cleared when the leg's idleness is checked. */
  wasSentMedia = false;
  transportFeedback: TransportFeedbackSender | undefined;
  /** The payload type of RED, which bundled m-lines share (RFC 9143 §9.1.1); -1 for none. */
  redPayloadType = -1;
  /** The payload type of its blocks. */
  redPrimaryType = -1;
  readonly timeline: Timeline;
  readonly random: Random;
  readonly meter: Meter;
  readonly drops: Drops;
  readonly forwardsRtcp: boolean;
  readonly members: Members;
  readonly localSsrcs = new LocalSsrcs(this);
  /** The streams that Weir sends in this session. */
  readonly sendStreams = new Map<Ssrc, SendStream>();
  readonly continuity: Continuity;
  readonly output: RtcpOutput;
  readonly scheduler: RtcpScheduler;
  readonly aggregator: RtcpAggregator;
  readonly ecn: EcnSender;
  readonly rtcpIn: Traffic;
  sections: MediaSection[] = [];
  /** What was negotiated, with Weir's choice where that leaves the pace of reports open. */
  rtcp: RtcpDescription;
  /** Whether the endpoint may send no media here. */
  onlyWatches = false;
  /**
   * How many routes to the endpoint are paused. While there is one, the lack of media is Weir's own doing.
   */
  pausedRoutes = 0;
  closed = false;
  reporter: Reporter;
  readonly congestionFeedback: CongestionFeedbackSender;
  /**
   * The m-line and RID that each SSRC last stated. A browser stops sending them once it has been reported on.
   */
  readonly placements = new Map<Ssrc, { section: MediaSection; rid: string | undefined }>();
  /** The latest round trip, in ms. */
  roundTrip: number | undefined;
  private readonly rtcpOut: Traffic;

  constructor(
    readonly leg: SessionOwner,
    readonly listener: SessionListener,
    public description: SessionDescription,
    readonly rtpTransport: RtpTransport,
  ) {
    this.timeline = leg.timeline;
    this.random = leg.random;
    this.meter = leg.meter;
    this.forwardsRtcp = listener.forwardsRtcp;
    this.drops = leg.drops;
    this.continuity = new Continuity(this);
    this.members = new Members(this, {
      admit: () => leg.admitMember(),
      joined: (member) => {
        listener.memberJoined(this, member);
        if (member.ssrc === this.ssrc) this.changeOwnSsrc();
      },
      left: (member, reason, text) => listener.memberLeft(this, member, reason, text),
    });
    this.congestionFeedback = new CongestionFeedbackSender(this);
    this.rtcpIn = Traffic.of(this.meter, 'in', 'rtcp');
    this.rtcpOut = Traffic.of(this.meter, 'out', 'rtcp');
    this.rtcp = description.rtcp;
    this.output = new SessionOutput(this, leg);
    this.scheduler = new RtcpScheduler(this.timeline, this.random, this.output);
    this.aggregator = new RtcpAggregator(this.timeline, this.output, this.meter);
    this.ecn = new EcnSender({
      timeline: this.timeline,
      random: this.random,
      rtcp: this.scheduler,
      copying: this.forwardsRtcp,
      changed: () => this.listener.ecnChanged(this),
    });
    this.reporter = new Reporter(this, this.localSsrcs.claimAny('reports') as Ssrc);
    this.scheduler.add(this.reporter);
  }

  /** Weir's own SSRC, under which it reports and gives feedback. */
  get ssrc(): Ssrc {
    return this.reporter.ssrc;
  }

  /** Whether ECN marks reach the endpoint, as far as is known. */
  get carriesEcn(): boolean {
    return this.ecn.state === 'active';
  }

  /**
   * Whether the room wants ECT(1) sent here, and the endpoint would report the marks on all that it is sent.
   */
  get allowsL4s(): boolean {
    if (this.leg.settings.ecn !== 'l4s' || this.forwardsRtcp || this.description.ecn?.send === false)
      return false;
    const sending = this.sections.filter(({ description }) => description.send);
    return sending.length > 0 && sending.every(({ feedback }) => feedback === 'ccfb');
  }

  /**
   * L4S needs no `a=ecn-capable-rtp`, which browsers do not offer: RFC 8888 feedback reports each packet's
   * mark.
   */
  configureEcn(): void {
    const { ecn = { method: 'rtp', send: true, receive: false } } = this.description;
    const l4s = this.allowsL4s ? this.leg.congestion.l4s : undefined;
    this.ecn.configure(l4s ? { ...ecn, ect: l4s === 'scalable' ? '1' : '0' } : this.description.ecn);
  }

  *streams(): Generator<ReceiveStream> {
    for (const { stream } of this.members) if (stream) yield stream;
  }

  hasMember(ssrc: Ssrc): boolean {
    return this.members.get(ssrc) !== undefined;
  }

  /** Starts a stream before its first packet, so that routes open and can ask for it. */
  openSilentStream(
    ssrc: Ssrc,
    section: MediaSection,
    format: Format,
    rid?: string,
  ): ReceiveStream | undefined {
    const member = this.members.hear(ssrc);
    if (!member) return undefined;
    const first = new RtpPacket();
    first.arrival = this.timeline.now;
    const stream = new ReceiveStream(this, member, section, format, rid, first);
    stream.reception.expectJump();
    member.stream = stream;
    this.listener.streamStarted(this, stream);
    return stream;
  }

  openSendStream(section: MediaSection, ssrc: Ssrc, clockRate: number): SendStream {
    return new SendStream(this.sendStreams, section, ssrc, clockRate);
  }

  streamEnded(stream: ReceiveStream, reason: LeaveReason): void {
    this.listener.streamEnded(this, stream, reason);
  }

  reportEcnSoon(stream: ReceiveStream): void {
    this.reporter.reportEcnSoon(stream);
  }

  update(description: SessionDescription, sections: readonly SectionDescription[]): void {
    this.description = description;
    const audioOnly = !description.ecn && sections.every(({ kind }) => kind === 'audio');
    this.rtcp = audioOnly ? forAudio(description.rtcp) : description.rtcp;
    const watched = this.onlyWatches;
    this.onlyWatches = sections.every(({ receive }) => !receive);
    if (watched && !this.onlyWatches) this.scheduler.resume(this.reporter);
    this.sections = sections.map((next) => {
      const section = this.sections.find(({ mid, kind }) => mid === next.mid && kind === next.kind);
      section?.update(next);
      return section ?? new MediaSection(this, next);
    });
    this.configureEcn();
    this.configureTransportFeedback();
    const red = sections.find((section) => section.red)?.red;
    this.redPayloadType = red?.payloadType ?? -1;
    this.redPrimaryType = red?.primary ?? -1;
    if (!this.forwardsRtcp && this.sections.some(({ feedback }) => feedback))
      this.sendLog ??= this.openSendLog();
    for (const stream of this.streams()) {
      const { section } = stream;
      const format = section.formats[stream.format.payloadType];
      if (
        format?.codec === stream.format.codec &&
        section.description.receive &&
        this.sections.includes(section)
      ) {
        stream.format = format;
      } else {
        stream.end('renegotiated', this.sections.includes(section));
      }
    }
  }

  /** Whether the endpoint may use `ssrc` here: in a subsession, only within its prefix. */
  admits(ssrc: Ssrc): boolean {
    const { subsession } = this.description;
    return !subsession || ((ssrc >>> 8) ^ subsession.remotePrefix) >>> (24 - subsession.remoteBits) === 0;
  }

  /** Whether the endpoint has used `ssrc`, or announced it in its SDP. */
  isRemote(ssrc: Ssrc): boolean {
    const announces = ({ description }: MediaSection): boolean =>
      description.remoteSources.some((source) => source.ssrc === ssrc);
    return this.hasMember(ssrc) || this.sections.some(announces);
  }

  /**
   * The endpoint has taken Weir's SSRC (RFC 3550 §8.2). No BYE is sent: the endpoint would
   * read it as its own.
   */
  private changeOwnSsrc(): void {
    this.reporter.close();
    this.scheduler.remove(this.reporter, false);
    this.localSsrcs.release(this.ssrc);
    this.reporter = new Reporter(this, this.localSsrcs.claimAny('reports') ?? this.ssrc);
    this.scheduler.add(this.reporter);
  }

  /** Tells the scheduler the session's size: the endpoint's SSRCs, and those forwarded to it. */
  countMembers(): void {
    let forwarded = 0;
    let streams = 0;
    for (const { reportsOwnClock } of this.sendStreams.values()) if (!reportsOwnClock) forwarded++;
    // RFC 3550 §6.3.5.
    const cutoff = this.timeline.now - 2 * this.scheduler.interval;
    for (const { stream } of this.members) if (stream && stream.lastRtpAt >= cutoff) streams++;
    const own = 1 + this.sendStreams.size - forwarded;
    const members = this.members.size + this.localSsrcs.size - own;
    this.scheduler.setRemote(members, streams + forwarded, this.members.endpoints() > 1);
  }

  noteRoundTrip(ms: number): void {
    // Rounding can take a loopback's round trip just below zero.
    if (ms < -1 || ms > MAX_ROUND_TRIP_MS) return;
    this.roundTrip = Math.max(0, ms);
    this.meter.series(ROUND_TRIP).observe(this.roundTrip / 1000);
  }

  /** Sends Weir's own feedback at once. */
  sendFeedback(packets: RtcpPacket[]): void {
    this.scheduler.sendNow(packets, this.reporter);
  }

  /** Sends one datagram. It has its first section's DSCP, and never an ECN mark (RFC 6679 §7.3.1). */
  sendRtcp(packets: readonly RtcpPacket[]): void {
    if (this.rtpTransport.ready && !isRtcpOff(this.description.rtcp)) this.sendDatagram(writeRtcp(packets));
  }

  /** Like `sendFeedback`, for one message that is already encoded. */
  sendEncodedFeedback(message: Buffer): void {
    if (!this.scheduler.admitReducedSize(message.length, this.reporter))
      this.sendFeedback([opaquePacket(message)]);
    else if (this.rtpTransport.ready) this.sendDatagram(message);
  }

  close(reason: LeaveReason): void {
    this.closed = true;
    for (const member of this.members) this.members.remove(member, reason);
    this.listener.sessionClosing(this);
    this.aggregator.close();
    this.ecn.close();
    this.reporter.close();
    this.transportFeedback?.close();
    this.congestionFeedback.close();
    this.leg.checkpoint.forget(this.sendLogPart);
    this.scheduler.close();
    this.continuity.close();
  }

  private sendDatagram(bytes: Buffer): void {
    this.rtcpOut.add(bytes.length);
    this.rtpTransport.sendRtcp(bytes, this.sections[0]?.trafficClass ?? 0);
  }

  /**
   * After a restart, transport-wide numbers go on well past the last saved, or the receiver would take them
   * for old.
   */
  private openSendLog(): SendLog {
    const saved = this.leg.checkpoint.part(this.sendLogPart, () => this.sendLog?.next);
    return new SendLog(saved === undefined ? 1 : (saved + RESTART_LEAP) & 0xffff);
  }

  private get sendLogPart(): string {
    return `transport-sequence ${this.description.id}`;
  }

  /** Bundled m-lines give an extension the same id (RFC 9143 §12), so the id is read from any of them. */
  private configureTransportFeedback(): void {
    const id = this.sections.find(({ feedback }) => feedback === 'transport-cc')?.extensionIds
      .transportSequence;
    if (id === this.transportFeedback?.extensionId) return;
    this.transportFeedback?.close();
    this.transportFeedback = id === undefined ? undefined : new TransportFeedbackSender(this, id);
  }
}
