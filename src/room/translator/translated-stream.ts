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
import { takesCongestionFeedback } from './congestion-feedback.ts';
import type { Fingerprints } from './fingerprints.ts';
import { DROP } from './metrics.ts';
import { ReportRewriter } from './report-rewriter.ts';
import { TranscodedRtcp } from './transcoded-rtcp.ts';
import type { Alias, View } from './view.ts';

/** A new SSRC that follows this much silence is a sender that was restarted. */
const RESTART_GAP_MS = 1000;

/** One source SSRC's packets, renumbered and relabelled for one section. */
export class TranslatedStream {
  sendStream!: SendStream;
  map!: SequenceMap;
  backtrack!: ReportRewriter;
  /** Of the packets that Weir made itself, where it repacketises or transcodes. */
  fingerprints: Fingerprints | undefined;
  /** Whether its packets may be marked: someone would hear of a CE mark, and can send less. */
  marks = true;
  private stampsNtp = false;
  private secure = false;

  constructor(
    private readonly room: ModeContext,
    readonly stream: ReceiveStream,
    private readonly source: View,
    readonly alias: Alias,
    readonly section: MediaSection,
    /** Where the leg lacks the stream's codec: what it is sent in its place. */
    readonly transcoding?: { target: Target; rendition: Rendition },
  ) {
    alias.lane = this;
    this.open();
  }

  get carriesEcn(): boolean {
    return this.marks && this.section.session.carriesEcn;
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

  /** One of the source's timestamps, as the leg knows it. */
  timestampOf(timestamp: number): number {
    return this.transcoding?.rendition.fromSource(timestamp) ?? timestamp;
  }

  /** Starts again under the alias's new SSRC. */
  restart(): void {
    this.sendStream.close();
    this.open();
  }

  /** The outgoing number for a packet that is forwarded whole, or `UNMAPPED` after a counted drop. */
  number(input: ExtendedSequence, arrival: Arrival): Sequence {
    const { map } = this;
    // An untouched plain stream is passed on as it is, however it jumps; SRTP could not follow that.
    const untouched = map.identity && !this.secure;
    if (arrival === 'restart' && !untouched) map.suspend();
    let sequence = UNMAPPED;
    if (arrival === 'stray') sequence = untouched ? input & 0xffff : UNMAPPED;
    // Numbering that resumed at an old packet would show all those withheld since as lost.
    else if (!map.interrupted || arrival === 'fresh' || arrival === 'restart') sequence = map.forward(input);
    if (sequence === UNMAPPED) this.section.session.drops.count(DROP['too-late']);
    return sequence;
  }

  /** Lays the packet out, returning the offset of its payload; `send` follows. */
  write(packet: RtpPacket, payloadType: number, sequence: Sequence): number {
    const { sendStream } = this;
    if (this.stampsNtp) this.stamp(packet);
    const payload = sendStream.writeRtp(packet, payloadType, sequence, packet.timestamp | 0);
    for (let index = 0; index < packet.csrcCount; index++) this.mapCsrc(packet, index);
    return payload;
  }

  send(packet: RtpPacket): void {
    const { sendStream, marks } = this;
    sendStream.renumbers = !this.map.identity;
    if (marks && this.transcoding) sendStream.sendRtp();
    else sendStream.relayRtp(marks ? packet.ecn : NOT_ECT);
  }

  close(): void {
    this.sendStream.close();
    this.alias.lane = undefined;
  }

  private open(): void {
    const { alias, section, stream } = this;
    const { rtpTransport, continuity, leg } = section.session;
    const { ssrc } = alias;
    this.secure = rtpTransport.secure;
    this.sendStream = alias.view.session.openSendStream(section, ssrc, stream.format.clockRate);
    // An SSRC that was sent here before goes on from where it was, or SRTP would reuse an index.
    this.map = new SequenceMap(
      rtpTransport.lastSequence(ssrc) ?? continuity.sequenceOf(ssrc) ?? this.predecessorAhead(),
    );
    if (!stream.isRepair) alias.view.latestOutlets.set(stream.section, this.sendStream);
    this.backtrack = this.transcoding ? new TranscodedRtcp(this) : new ReportRewriter(this);
    this.refresh();
    if (ssrc === stream.ssrc) return;
    this.room.emit(leg, {
      type: 'ssrc.mapped',
      ssrc,
      source: { leg: stream.leg.id, ssrc: stream.ssrc },
    });
  }

  /**
   * ffplay ignores SSRCs and discards packets numbered before its last, so it would freeze when a
   * restarted sender picks lower numbers. For such a leg, which sends no RTCP, the old numbers go on.
   */
  private predecessorAhead(): Sequence | undefined {
    const { alias, section, stream } = this;
    const { leg, timeline } = section.session;
    const sendStream = alias.view.latestOutlets.get(stream.section);
    if (
      !sendStream ||
      sendStream.packets === 0 ||
      sendStream.ssrc === alias.ssrc ||
      leg.sendsRtcp ||
      stream.isRepair
    )
      return undefined;
    const restarted = stream.packets === 0 && timeline.now - sendStream.sentAt >= RESTART_GAP_MS;
    return restarted && sequenceDistance(stream.reception.sequence, sendStream.highest) <= 0
      ? sendStream.highest & 0xffff
      : undefined;
  }

  /** Whether the leg tells of marks in a form that the sender takes. Weir does not turn one form into the other. */
  private relaysMarks(): boolean {
    const { section, stream } = this;
    if (section.feedback === 'ccfb' && takesCongestionFeedback(this)) return true;
    const counts = (end: MediaSection): boolean => end.feedback !== 'ccfb' || negotiated(end, 'nack ecn');
    return counts(section) && counts(stream.section);
  }

  /** Passes on a time that came with this timestamp, and gives a newcomer one at once. */
  private stamp(packet: RtpPacket): void {
    const { sendStream } = this;
    const { clock } = this.stream.member;
    if (clock.known && (clock.timestamp === packet.timestamp || sendStream.packets < NTP_STAMPED_PACKETS)) {
      sendStream.ntp = clock.ntpOf(packet.timestamp, sendStream.clockRate);
    }
  }

  /** A contributor is one of the source's own, or someone whom Weir forwarded to it. */
  private mapCsrc(packet: RtpPacket, index: number): void {
    const csrc = packet.csrc(index);
    const member = this.source.lookUp(csrc)?.member ?? this.source.session.members.get(csrc);
    const mapped = member && this.alias.view.ssrcOf(member);
    if (mapped !== undefined) this.sendStream.setCsrc(index, mapped);
  }
}
