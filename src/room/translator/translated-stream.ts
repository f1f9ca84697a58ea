import { negotiated } from '../../leg/congestion/terms.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { Arrival } from '../../leg/receive/reception.ts';
import { NTP_STAMPED_PACKETS, type SendStream } from '../../leg/send/send-stream.ts';
import { SequenceMap, UNMAPPED } from '../../leg/send/sequence-map.ts';
import { NOT_ECT } from '../../wire/datagram.ts';
import { type ExtendedSequence, type Sequence, sequenceDistance } from '../../wire/numbers.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import type { ModeContext } from '../mode.ts';
import { mappingOf, type Rendition } from '../transcoding/rendition.ts';
import type { Target } from '../transcoding/target.ts';
import type { Fingerprints } from './fingerprints.ts';
import { DROP } from './metrics.ts';
import { ReportRewriter } from './rtcp/report-rewriter.ts';
import { TranscodedRtcp } from './rtcp/transcoded-rtcp.ts';
import type { Alias, SsrcMap } from './ssrc-map.ts';

/** A new SSRC after this much silence on its m-line is taken for a restarted sender. */
const RESTART_GAP_MS = 1000;

const byAlias = new WeakMap<Alias, TranslatedStream>();

/** Returns the stream that is being sent under an alias, if its member's RTP is forwarded to that session. */
export function translatedOf(alias: Alias | undefined): TranslatedStream | undefined {
  return alias && byAlias.get(alias);
}

/**
 * The packets of one source SSRC as one section is sent them: with its SSRC, sequence numbers and payload
 * types.
 */
export class TranslatedStream {
  sendStream!: SendStream;
  map!: SequenceMap;
  rewriter!: ReportRewriter;
  /** Fingerprints of the packets that Weir made itself by repacketising or transcoding. */
  fingerprints: Fingerprints | undefined;
  /**
   * Whether its packets may carry ECN marks. That needs a sender that would hear of a CE mark, and can send
   * less.
   */
  marks = true;
  /** Called after it has moved to a new SSRC. */
  onRestart: (() => void) | undefined;
  /** Added to its timestamps, so that an SSRC that has carried transcoded audio keeps one clock. */
  timestampShift = 0;
  /** Whether `timestampShift` is still to be set, by the first packet. */
  private awaitsShift = false;
  private stampsNtp = false;
  private secure = false;

  constructor(
    private readonly room: ModeContext,
    readonly stream: ReceiveStream,
    private readonly source: SsrcMap,
    readonly alias: Alias,
    readonly section: MediaSection,
    /** The transcoded audio that the leg is sent, if it lacks the stream's codec. */
    readonly transcoding?: { target: Target; rendition: Rendition },
  ) {
    byAlias.set(alias, this);
    alias.onRenamed = () => this.restart();
    this.open();
  }

  get carriesEcn(): boolean {
    return this.marks && this.section.session.carriesEcn;
  }

  /**
   * Whether the receiver's RFC 8888 feedback is forwarded to the sender. A browser gets Weir's own, because
   * it takes all feedback to be about one path. Weir itself is the sender of a transcoded stream.
   */
  get relaysCongestionFeedback(): boolean {
    const { section, leg } = this.stream;
    return !this.transcoding && section.feedback === 'ccfb' && leg.description.kind !== 'webrtc';
  }

  /** Follows a renegotiation of either side. */
  refresh(): void {
    const { section, stream, transcoding } = this;
    if (transcoding) {
      this.sendStream.mapping = mappingOf(transcoding.target);
      this.sendStream.clockRate = transcoding.rendition.clockRate;
      return;
    }
    this.sendStream.mapping = section.mappingFrom(stream.section);
    this.sendStream.clockRate = stream.format.clockRate;
    this.marks = this.relaysMarks();
    this.stampsNtp = !stream.isRepair && section.carriesNtp;
  }

  /** Whether `timestampOf` holds yet. Timestamps of Weir's own are unknown until the first packet. */
  get knowsTimestamps(): boolean {
    return !this.awaitsShift;
  }

  /** Converts one of the source's timestamps to the leg's. */
  timestampOf(timestamp: number): number {
    return (this.unshifted(timestamp) + this.timestampShift) >>> 0;
  }

  /** Converts one of the source's timestamps to those of the packets that `write` takes. */
  unshifted(timestamp: number): number {
    return this.transcoding?.rendition.fromSource(timestamp) ?? timestamp;
  }

  /** Starts again under the alias's new SSRC. */
  private restart(): void {
    this.sendStream.close();
    this.open();
    this.onRestart?.();
  }

  /** The outgoing number for a packet that is forwarded whole, or `UNMAPPED` after a counted drop. */
  number(input: ExtendedSequence, arrival: Arrival): Sequence {
    const { map } = this;
    // A plain stream that was never renumbered keeps its numbers even when they jump. SRTP could not follow
    // such a jump.
    const untouched = map.identity && !this.secure;
    if (arrival === 'restart' && !untouched) map.suspend();
    let sequence = UNMAPPED;
    if (arrival === 'stray') sequence = untouched ? input & 0xffff : UNMAPPED;
    // After a pause, numbering resumes only at a new packet. Resuming at a late one would show those after it
    // as lost.
    else if (!map.interrupted || arrival === 'fresh' || arrival === 'restart') sequence = map.forward(input);
    if (sequence === UNMAPPED) this.section.session.drops.count(DROP['too-late']);
    return sequence;
  }

  /** Lays the packet out, returning the offset of its payload; `send` follows. */
  write(packet: RtpPacket, payloadType: number, sequence: Sequence): number {
    const { sendStream } = this;
    if (this.stampsNtp) this.stamp(packet);
    if (this.awaitsShift) this.setShift(packet);
    const timestamp = (packet.timestamp + this.timestampShift) | 0;
    const payload = sendStream.writeRtp(packet, payloadType, sequence, timestamp);
    for (let index = 0; index < packet.csrcCount; index++) this.mapCsrc(packet, index);
    return payload;
  }

  send(packet: RtpPacket): void {
    const { sendStream, marks } = this;
    if (!this.map.identity) sendStream.renumbers = true;
    if (marks && this.transcoding) sendStream.sendRtp();
    else sendStream.relayRtp(marks ? packet.ecn : NOT_ECT);
  }

  /** Makes the next packet follow the last without a gap, even after a restart. */
  suspend(): void {
    this.map.suspend();
    this.sendStream.storeNumbering();
  }

  close(): void {
    this.sendStream.close();
    byAlias.delete(this.alias);
    this.alias.onRenamed = undefined;
  }

  private open(): void {
    const { alias, section, stream } = this;
    const { rtpTransport, leg } = section.session;
    const { ssrc } = alias;
    this.secure = rtpTransport.secure;
    this.sendStream = alias.ssrcMap.session.openSendStream(section, ssrc, stream.format.clockRate);
    const { history } = this.sendStream;
    history.setSource(alias.name.identity.role);
    // An SSRC that was sent here before goes on from its last number, so that the receiver counts no loss
    // and SRTP reuses no index.
    const previous =
      rtpTransport.lastSequence(ssrc) ?? history.previous ?? this.predecessorAhead() ?? this.lastOfSource();
    this.map = new SequenceMap(previous === undefined ? undefined : previous & 0xffff);
    if (this.transcoding) history.hasOwnClock = true;
    this.timestampShift = 0;
    this.awaitsShift = history.hasOwnClock;
    this.sendStream.renumbers = this.secure || previous !== undefined || history.hasOwnClock;
    if (!stream.isRepair) alias.ssrcMap.latestSendStreams.set(stream.section, this.sendStream);
    this.rewriter = this.transcoding ? new TranscodedRtcp(this) : new ReportRewriter(this);
    this.refresh();
    if (ssrc === stream.ssrc) return;
    this.room.emit(leg, {
      type: 'ssrc.mapped',
      ssrc,
      source: { leg: stream.leg.id, ssrc: stream.ssrc },
    });
  }

  /** Transcoded audio starts from its source's numbers, which the leg may have been sent before a restart. */
  private lastOfSource(): ExtendedSequence | undefined {
    return this.transcoding && this.stream.reception.sequence - 1;
  }

  /** Makes the first packet's timestamp show the time that has passed since the SSRC's last. */
  private setShift({ timestamp }: RtpPacket): void {
    const resumed =
      this.sendStream.history.timestampAt(this.room.timeline.now) ??
      this.transcoding?.rendition.toSource(timestamp);
    this.timestampShift = ((resumed ?? timestamp) - timestamp) | 0;
    this.awaitsShift = false;
  }

  /**
   * Returns the last sequence number of the sender's previous SSRC, if the new one must go on from there.
   * ffplay ignores SSRCs and discards packets numbered before its last, so it freezes when a restarted sender
   * picks lower numbers. This applies only to a leg that, like ffplay, sends no RTCP.
   */
  private predecessorAhead(): Sequence | undefined {
    const { alias, section, stream } = this;
    const { leg, timeline } = section.session;
    const sendStream = alias.ssrcMap.latestSendStreams.get(stream.section);
    if (
      !sendStream ||
      sendStream.packets === 0 ||
      sendStream.ssrc === alias.ssrc ||
      leg.sendsRtcp ||
      stream.isRepair
    )
      return undefined;
    const restarted =
      stream.packets === 0 && !stream.silenced && timeline.now - sendStream.sentAt >= RESTART_GAP_MS;
    return restarted && sequenceDistance(stream.reception.sequence, sendStream.highest) <= 0
      ? sendStream.highest & 0xffff
      : undefined;
  }

  /**
   * Whether the leg reports marks in a form that the sender understands. Weir does not convert between RFC
   * 6679 and RFC 8888 feedback.
   */
  private relaysMarks(): boolean {
    const { section, stream } = this;
    if (section.feedback === 'ccfb' && this.relaysCongestionFeedback) return true;
    const counts = (end: MediaSection): boolean => end.feedback !== 'ccfb' || negotiated(end, 'nack ecn');
    return counts(section) && counts(stream.section);
  }

  /**
   * Adds the NTP time extension to a packet that arrived with one, and to the first packets that a new
   * receiver gets.
   */
  private stamp(packet: RtpPacket): void {
    const { sendStream } = this;
    const { clock } = this.stream.member;
    if (clock.known && (clock.timestamp === packet.timestamp || sendStream.packets < NTP_STAMPED_PACKETS)) {
      sendStream.ntp = clock.ntpOf(packet.timestamp, sendStream.clockRate);
    }
  }

  /**
   * Maps a CSRC to the leg's number for it. It names a member of the source's own session, or one that Weir
   * forwarded to the source.
   */
  private mapCsrc(packet: RtpPacket, index: number): void {
    const csrc = packet.csrc(index);
    const member = this.source.lookUp(csrc)?.member ?? this.source.session.members.get(csrc);
    const mapped = member && this.alias.ssrcMap.ssrcOf(member);
    if (mapped !== undefined) this.sendStream.setCsrc(index, mapped);
  }
}
