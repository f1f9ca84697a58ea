import { CE, NOT_ECT } from '../../wire/datagram.ts';
import { ExtensionReader } from '../../wire/extensions.ts';
import { extendSequence, type Ssrc } from '../../wire/numbers.ts';
import type { RtcpPacket, SdesChunk, SenderInfo } from '../../wire/rtcp/packets.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import type { Arrivals } from '../congestion/arrivals.ts';
import type { ReceivedHistory } from '../continuity/received-history.ts';
import type { Format, MediaKind } from '../description.ts';
import { isAuxiliary, repairedFormat } from '../formats.ts';
import type { MediaSection } from '../media-section.ts';
import { JITTER, LOST, STREAMS } from '../metrics.ts';
import type { Recovery } from '../repair/recovery.ts';
import type { LeaveReason, LegState, SessionState } from '../state.ts';
import { DtmfTimestamps } from './dtmf-timestamps.ts';
import { KeyFrameRequests } from './key-frames.ts';
import { MediaClock } from './media-clock.ts';
import { type Arrival, Reception } from './reception.ts';

export interface StreamSink {
  /** Whether some of its ECN marks reach no receiver, so that Weir itself owes the sender prompt feedback. */
  readonly endsEcn: boolean;
  /** The highest share of this audio stream's packets that one of its receivers is losing. */
  readonly receiverLoss?: number;
  /** The packet's extended sequence number is `stream.reception.sequence`. */
  onRtp(packet: RtpPacket, format: Format, arrival: Arrival): void;
  /** Is called just before the first packet in a new codec. */
  onFormat(previous: Format): void;
}

/** Is handed a stream's packets as they arrive, before its sink is. A cascade uses this. */
export interface StreamTap {
  /** How many receivers get the stream through this tap. */
  readonly receivers: number;
  readonly receiverLoss: number;
  /**
   * Is handed the stream's own packets, with `stream.reception.sequence` set, and RTX packets that are passed
   * on whole.
   */
  onRtp(packet: RtpPacket): void;
  /** Is handed each RTCP datagram of the stream's session. */
  onRtcp(packets: readonly RtcpPacket[]): void;
  onEnd(reason: LeaveReason): void;
}

/** Takes a copy of a stream for the room's recordings, ahead of its sink. */
export interface StreamRecorder {
  /** How many recordings take the stream. */
  readonly receivers: number;
  /** Takes the stream's own packets and those unwrapped from RTX, with `stream.reception.sequence` set. */
  onRtp(packet: RtpPacket, format: Format, arrival: Arrival): void;
  /** Takes an RTX packet that a translator passes on whole. */
  onRetransmission(packet: RtpPacket): void;
}

/** What a stream needs of its session, beyond the session's state. */
export interface StreamOwner {
  streams(): Iterable<ReceiveStream>;
  streamEnded(stream: ReceiveStream, reason: LeaveReason): void;
  reportEcnSoon(stream: ReceiveStream): void;
}

/** An SSRC heard on a session: a sender, a receiver, or a contributor behind a mixer. */
export class Member {
  stream: ReceiveStream | undefined;
  cname: string | undefined;
  /** Whether it has ever sent RTP or an SR. */
  hasSent = false;
  /** Whether it has sent RTCP of its own, and is not only described in another's. */
  reports = false;
  /** The latest value of each SDES item. */
  items: SdesChunk['items'] = [];
  senderReport: { info: SenderInfo; arrival: number } | undefined;
  readonly clock = new MediaClock();

  constructor(
    readonly session: SessionState,
    readonly ssrc: Ssrc,
    private seenAt: number,
  ) {}

  /** RTP is counted by the stream, so that a packet need not touch the member. */
  get lastSeen(): number {
    return Math.max(this.seenAt, this.stream?.lastRtpAt ?? 0);
  }

  see(time: number): void {
    this.seenAt = Math.max(this.seenAt, time);
  }
}

const extensions = new ExtensionReader();

/** One SSRC's RTP arriving on a leg. */
export class ReceiveStream {
  readonly session: SessionState;
  readonly leg: LegState;
  readonly ssrc: Ssrc;
  readonly isAudio: boolean;
  readonly reception: Reception;
  readonly keyFrames: KeyFrameRequests;
  sink: StreamSink | undefined;
  tap: StreamTap | undefined;
  recorder: StreamRecorder | undefined;
  /** Present where Weir itself asks for lost packets. */
  recovery: Recovery | undefined;
  /**
   * Present where Weir has a jitter buffer for the stream: counts of the packets that were not played
   * (RFC 7002).
   */
  discards: Record<'early' | 'late' | 'duplicate', number> | undefined;
  /** Present where the sender takes RFC 8888 feedback. */
  arrivals: Arrivals | undefined;
  packets = 0;
  bytes = 0;
  octets = 0;
  readonly startedAt: number;
  /** This has an initial number, because V8 boxes each value of a field that began as undefined. */
  lastRtpAt = 0;
  /** The latest RTP timestamp. It is signed, which keeps it a small integer for V8. */
  lastTimestamp = 0;
  /** Whether the stream is paused by RTCP, so that its silence does not time it out. */
  held = false;
  /** Whether its sender was told to stop by an event, so that its silence does not time it out. */
  dormant = false;
  readonly signedSsrc: number;
  /** What is known of its SSRC from before it, and is kept after it. */
  readonly history: ReceivedHistory;
  /** Whether it has ended with its m-line still there, as on hold, so that its SSRC may be heard again. */
  mayReturn = false;
  private lostWhenSampled = 0;
  private sawEct = false;
  private ended = false;
  private dtmf: DtmfTimestamps | undefined;

  constructor(
    private readonly owner: StreamOwner,
    readonly member: Member,
    readonly section: MediaSection,
    /** The codec in use. DTMF and comfort noise in between do not change it. */
    public format: Format,
    /** The simulcast RID that it sends or repairs. */
    readonly rid: string | undefined,
    first: RtpPacket,
  ) {
    this.session = member.session;
    this.leg = member.session.leg;
    this.ssrc = member.ssrc;
    this.signedSsrc = member.ssrc | 0;
    this.isAudio = section.kind === 'audio';
    this.reception = new Reception(first, this.isAudio);
    this.history = this.session.continuity.received(this.ssrc);
    this.history.timedOut = false;
    if (this.history.totals) {
      this.reception.continueFrom(this.history.totals);
      this.reception.expectJump();
    }
    this.keyFrames = new KeyFrameRequests(this);
    this.startedAt = this.lastRtpAt = first.arrival;
    member.hasSent = true;
    this.session.meter.series(STREAMS, this.kind).value++;
  }

  get kind(): MediaKind {
    return this.section.kind;
  }

  /** Whether the stream is silent because Weir asked for that. */
  get silenced(): boolean {
    return this.held || this.dormant;
  }

  get isRepair(): boolean {
    return this.format.codec === 'rtx';
  }

  /** Whether it is still running, and `packet` is one of its own in the same codec. */
  continuesWith(packet: RtpPacket): boolean {
    const same = (packet.ssrc | 0) === this.signedSsrc && packet.payloadType === this.format.payloadType;
    return same && !this.ended;
  }

  receiveRtp(packet: RtpPacket, format: Format): void {
    if (format !== this.format && !isAuxiliary(format)) this.changeFormat(format);
    const arrival = this.count(packet, format);

    if (format.codec === 'telephone-event') {
      this.dtmf ??= new DtmfTimestamps();
      this.dtmf.correct(packet, this.format.clockRate, arrival !== 'late' && arrival !== 'duplicate');
    }
    if (arrival === 'restart') this.member.clock.known = false;
    if (this.section.carriesNtp) this.readClock(packet);
    if (this.section.receivesEcn) this.noteEcn(packet);
    else packet.ecn = NOT_ECT;
    this.tap?.onRtp(packet);
    this.recorder?.onRtp(packet, format, arrival);
    this.sink?.onRtp(packet, format, this.recovery ? this.recovery.note(arrival) : arrival);
  }

  /** Adds a packet to the statistics. */
  private count(packet: RtpPacket, format: Format): Arrival {
    const bytes = packet.end - packet.start;
    this.packets++;
    this.bytes += bytes;
    this.octets += packet.payloadLength;
    this.lastRtpAt = packet.arrival;
    this.lastTimestamp = packet.timestamp | 0;
    this.section.inbound.addRtp(bytes, packet.ecn);
    return this.reception.accept(packet, format.clockRate, format.codec !== 'telephone-event');
  }

  /**
   * Takes a packet that was unwrapped from RTX or RED. Reception statistics describe the path, and so leave
   * it out.
   */
  receiveRetransmission(packet: RtpPacket, format: Format): void {
    const sequence = extendSequence(packet.sequence, this.reception.highest);
    if (!this.recovery?.noteRetransmission(sequence)) return;
    this.reception.sequence = sequence;
    this.tap?.onRtp(packet);
    this.recorder?.onRtp(packet, format, 'late');
    this.sink?.onRtp(packet, format, 'late');
  }

  /** Every stream of the same session, this one included. */
  siblings(): ReceiveStream[] {
    return [...this.owner.streams()];
  }

  sibling(ssrc: Ssrc): ReceiveStream | undefined {
    return this.siblings().find((stream) => stream.ssrc === ssrc);
  }

  /** Has the sender told of its ECN marks ahead of the next regular report. */
  reportEcnSoon(): void {
    this.owner.reportEcnSoon(this);
  }

  /**
   * For a retransmission stream, the stream that it repairs: by FID group, by RID, or by payload type (RFC
   * 4588 §5.3).
   */
  findOriginal(): ReceiveStream | undefined {
    const { formats, remoteSources } = this.section.description;
    const signalled = remoteSources.find(({ ssrc }) => ssrc === this.ssrc)?.repairs;
    if (signalled !== undefined) return this.sibling(signalled);
    const payloadType = repairedFormat(this.format, formats)?.payloadType;
    let latest: ReceiveStream | undefined;
    for (const stream of this.siblings()) {
      if (stream.section !== this.section || stream.rid !== this.rid) continue;
      if (stream.format.payloadType === payloadType && stream.lastRtpAt >= (latest?.lastRtpAt ?? 0))
        latest = stream;
    }
    return latest;
  }

  /** Adds the loss and jitter since the last call to the metrics. */
  sample(): void {
    const { meter } = this.session;
    const lost = Math.max(this.lostWhenSampled, this.reception.lost + this.reception.duplicates);
    meter.series(LOST, 'in', this.kind).value += lost - this.lostWhenSampled;
    meter.series(JITTER, 'in', this.kind).observe(this.reception.jitter / 1000);
    this.lostWhenSampled = lost;
    this.noteTotals();
  }

  /**
   * Call this whenever its reception statistics are reported, so that later reports never fall behind them.
   */
  noteTotals(): void {
    if (this.packets > 0) this.history.noteTotals(this.reception.highest, this.reception.ecnCounters());
  }

  end(reason: LeaveReason, mayReturn = false): void {
    this.mayReturn = mayReturn;
    this.sample();
    this.session.meter.series(STREAMS, this.kind).value--;
    this.owner.streamEnded(this, reason);
    this.tap?.onEnd(reason);
    this.keyFrames.settle();
    this.recovery?.close();
    this.ended = true;
    this.member.see(this.lastRtpAt);
    this.leg.hear(this.lastRtpAt);
    this.member.stream = undefined;
  }

  private changeFormat(format: Format): void {
    const previous = this.format;
    this.format = format;
    if (format.clockRate !== previous.clockRate) this.member.clock.known = false;
    this.sink?.onFormat(previous);
  }

  /** Reads the sender's wall-clock time from a header extension (RFC 6051 §3.3). */
  private readClock(packet: RtpPacket): void {
    const { ntp64, ntp56 } = this.section.extensionIds;
    const { view } = packet.memory;
    const { clock } = this.member;
    if (ntp64 !== 0 && extensions.find(packet, ntp64) && extensions.length === 8) {
      const at = extensions.start;
      clock.learn(view.getUint32(at), view.getUint32(at + 4), packet.timestamp, packet.arrival);
    } else if (ntp56 !== 0 && extensions.find(packet, ntp56) && extensions.length === 7) {
      const at = extensions.start;
      clock.learnShort(view.getUint32(at) >>> 8, view.getUint32(at + 3), packet.timestamp, packet.arrival);
    }
  }

  /** The first ECT mark, a CE mark and a loss each call for early feedback (RFC 6679 §7.2.1, §7.3.2). */
  private noteEcn(packet: RtpPacket): void {
    const firstEct = packet.ecn !== NOT_ECT && !this.sawEct;
    this.sawEct ||= firstEct;
    const urgent = firstEct || packet.ecn === CE || (this.reception.gap > 0 && this.sawEct);
    if (urgent && this.sink?.endsEcn) this.reportEcnSoon();
  }
}
