import { Headroom } from '../../base/headroom.ts';
import type { Timeline } from '../../base/timeline.ts';
import type { Paced } from '../../congestion/pacer.ts';
import type { RtpTransport } from '../../transport/transport.ts';
import { VIDEO } from '../../transport/udp/descriptors.ts';
import type { Outbox } from '../../transport/udp/outbox.ts';
import { CE, type Ecn, type Memory, NOT_ECT } from '../../wire/datagram.ts';
import type { NtpTime } from '../../wire/ntp.ts';
import { type ExtendedSequence, type Sequence, type Ssrc, sequenceDistance } from '../../wire/numbers.ts';
import { RTP_HEADER, type RtpPacket } from '../../wire/rtp.ts';
import type { CongestionControl } from '../congestion/control.ts';
import { DROP, MARKED } from '../congestion/metrics.ts';
import { UNKNOWN } from '../congestion/send-log.ts';
import { SEND_TIME, TRANSPORT_NUMBER } from '../congestion/terms.ts';
import type { SentHistory } from '../continuity/sent-history.ts';
import type { EcnSender } from '../ecn/sender.ts';
import { type Mapping, NO_MAPPING } from '../mapping.ts';
import type { MediaSection } from '../media-section.ts';
import { ROUTES } from '../metrics.ts';
import { RED_PACKETS } from '../repair/metrics.ts';
import { LOSS_FOR_DEPTH, RedEncoder } from '../repair/red-encoder.ts';
import type { SessionState } from '../state.ts';
import { Delivery } from './delivery.ts';
import { DtmfRetimer } from './dtmf-retimer.ts';
import { type HeaderFields, NO_PLAYOUT_DELAY, NOT_RTX, OutgoingPacket } from './outgoing-packet.ts';

export const NO_PAYLOAD_TYPE = -1;
/** A stream's first packets carry the wall-clock time, more than one in case of loss (RFC 6051 §3.3). */
export const NTP_STAMPED_PACKETS = 3;
/**
 * An audio stream looks at its loss after this many packets, and keeps this share of an earlier peak: half
 * after 11 s.
 */
const REVIEW_PACKETS = 16;
const LOSS_DECAY = 0.98;
const MAX_BACKLOG_AT_KEY_FRAME_MS = 300;

/** A paced packet's tag holds what `release` needs: the ECN mark in the low two bits, and then these. */
const IDENTICAL = 4;
const STAMP_LENGTH_SHIFT = 3;
const STAMP_AT_SHIFT = 5;

const outgoing = new OutgoingPacket();

/**
 * One SSRC that Weir sends on an m-line. A packet goes out in two steps, `writeRtp` and then `sendRtp` or
 * `relayRtp`, between which the caller may edit its CSRCs and the start of its payload.
 */
export class SendStream implements HeaderFields, Paced {
  // What each packet uses is declared first, so that it lies in the object's first cache lines.
  readonly section: MediaSection;
  private readonly session: SessionState;
  private readonly outbox: Outbox;
  private readonly timeline: Timeline;
  private readonly rtpTransport: RtpTransport;
  private readonly ecn: EcnSender;
  private readonly congestion: CongestionControl;
  private readonly isAudio: boolean;
  /** The SSRC as a small integer, which V8 passes without boxing. */
  readonly signedSsrc: number;
  extensionIds = NO_MAPPING.extensionIds;
  contributor: Ssrc | undefined;
  /** Applies to the next packet that is written, and is then cleared. */
  ntp: NtpTime | undefined;
  playoutDelay = NO_PLAYOUT_DELAY;
  /** The source's payload type that was last looked up, and the result. */
  private sourcePayloadType = NO_PAYLOAD_TYPE;
  private payloadType = NO_PAYLOAD_TYPE;
  packets = 0;
  bytes = 0;
  /** Payload bytes, as an SR counts them. */
  octets = 0;
  highest: ExtendedSequence = 0;
  /** The timestamp of the latest packet written. */
  timestamp = 0;
  sentAt = Number.NEGATIVE_INFINITY;
  /** False while its sequence numbers are the source's, which a restart cannot disturb. */
  renumbers = true;
  /** Past this number, it is time to store a new reservation. */
  private renewAfter = -1;
  private closed = false;
  /** Present once a source has had DTMF at another clock rate than this m-line's. */
  private dtmf: DtmfRetimer | undefined;
  /** Present once a receiver that takes RED has lost audio. */
  private red: RedEncoder | undefined;

  readonly ssrc: Ssrc;
  clockRate: number;
  /** How many packets the pacer marked CE, and how many it dropped. */
  marked = 0;
  dropped = 0;
  /** Whether its SRs are Weir's, and not a source's passed on. */
  reportsOwnClock = false;
  /**
   * For audio, the share of packets that the receiver has lately been losing. It rises at once and falls
   * slowly.
   */
  loss = 0;
  /** Whether it carries retransmissions, which the pacer lets go first. */
  isRepair = false;
  readonly delivery: Delivery;
  /** What was sent under its SSRC before it, and is kept after it. */
  readonly history: SentHistory;
  private readonly registry: Map<Ssrc, SendStream>;
  private currentMapping = NO_MAPPING;
  private readonly headroom = new Headroom();

  /** Is made by `RtpSession.openSendStream`, in whose `registry` it stays until it closes. */
  constructor(registry: Map<Ssrc, SendStream>, section: MediaSection, ssrc: Ssrc, clockRate: number) {
    this.registry = registry;
    const { session } = section;
    this.section = section;
    this.session = session;
    this.outbox = section.leg.outbox;
    this.timeline = session.timeline;
    this.rtpTransport = session.rtpTransport;
    this.ecn = session.ecn;
    this.congestion = section.leg.congestion;
    this.isAudio = section.kind === 'audio';
    this.ssrc = ssrc;
    this.signedSsrc = ssrc | 0;
    this.clockRate = clockRate;
    this.delivery = new Delivery(this);
    this.history = session.continuity.sent(ssrc);
    this.history.attach(this);
    this.highest = this.history.previous ?? 0;
    registry.set(ssrc, this);
    session.meter.series(ROUTES, section.kind).value++;
  }

  /** How many earlier packets each one repeats (RFC 2198); undefined if the receiver does not take RED. */
  get redundancy(): number | undefined {
    return this.section.description.red && (this.red?.depth ?? 0);
  }

  /** Where `writeRtp` lays packets out. */
  get memory(): Memory {
    return this.outbox.memory;
  }

  /** How the payload types and extension ids of the present source translate to this m-line's. */
  get mapping(): Mapping {
    return this.currentMapping;
  }

  set mapping(mapping: Mapping) {
    this.currentMapping = mapping;
    this.extensionIds = mapping.extensionIds;
    if (mapping.clockRatios) this.dtmf ??= new DtmfRetimer();
    this.sourcePayloadType = NO_PAYLOAD_TYPE;
  }

  /**
   * This m-line's number for one of the source's payload types, or `NO_PAYLOAD_TYPE` if it lacks the format.
   */
  payloadTypeFor(sourcePayloadType: number): number {
    if (sourcePayloadType !== this.sourcePayloadType) {
      this.sourcePayloadType = sourcePayloadType;
      this.payloadType = this.currentMapping.formats[sourcePayloadType]?.payloadType ?? NO_PAYLOAD_TYPE;
    }
    return this.payloadType;
  }

  /**
   * Lays out a copy of `packet` under this SSRC. Given an `original` number, the copy is that packet's
   * retransmission. Returns the offset in `memory` of the copied payload, whose first 8 bytes may be edited.
   */
  writeRtp(
    packet: RtpPacket,
    payloadType: number,
    sequence: Sequence,
    timestamp: number,
    original: Sequence = NOT_RTX,
  ): number {
    const { red } = this;
    if (red && !red.isAgreedBy(this.section.description)) red.depth = 0;
    const wrapped = red?.wrap(packet, payloadType, sequence, timestamp);
    const type = red && wrapped ? red.payloadType : payloadType;
    const payload = outgoing.write(this.outbox, this, wrapped ?? packet, type, sequence, timestamp, original);
    const ratio = this.dtmf && this.currentMapping.clockRatios?.[packet.payloadType];
    if (ratio) this.dtmf?.convert(packet, ratio, this.memory.view, this.outbox.cursor, payload);
    this.timestamp = timestamp;
    this.ntp = undefined;
    return payload;
  }

  setCsrc(index: number, csrc: Ssrc): void {
    this.outbox.memory.view.setUint32(this.outbox.cursor + RTP_HEADER + 4 * index, csrc);
  }

  /**
   * Sends the packet that was written, with the ECN mark that Weir chooses for this path. `identical` states
   * that any earlier packet with this sequence number had the same bytes.
   */
  sendRtp(identical = false): void {
    const { sequence } = outgoing;
    if (identical && this.isAudio) this.delivery.noteResend(sequence);
    this.send(this.ecn.mark(this.signedSsrc, sequence), identical && (this.red?.canRepeat(sequence) ?? true));
  }

  /** Sends the packet that was written with the ECN mark that it arrived with, if the path carries marks. */
  relayRtp(ecn: Ecn): void {
    this.send(this.ecn.pass(this.signedSsrc, outgoing.sequence, ecn), false);
  }

  /**
   * Is called when switching at a key frame. If the pacer is far behind, drops this stream's queued packets:
   * the key frame does not depend on them.
   */
  dropBacklog(): void {
    const { pacer } = this.congestion;
    if (pacer && pacer.delay > MAX_BACKLOG_AT_KEY_FRAME_MS) pacer.discard(this);
  }

  /** Returns a sequence number ahead of all those sent, from which a restarted server can go on. */
  reserveSequences(): ExtendedSequence {
    const bound = this.headroom.renew(this.highest, this.timeline.now);
    this.renewAfter = this.headroom.renewAfter;
    return bound;
  }

  /** Has its numbering stored from now on, because a restart could no longer take it from the source's. */
  storeNumbering(): void {
    if (!this.renumbers) this.session.continuity.touchSoon();
    this.renumbers = true;
  }

  /**
   * Stamps the packet at the outbox's cursor and hands it to the transport. Returns whether the transport
   * took it.
   */
  release(length: number, tag: number, late: boolean, body = 0, bodyLength = 0): boolean {
    if (this.closed) return false;
    const { section, rtpTransport, congestion, signedSsrc } = this;
    const { sendLog } = this.session;
    const { memory, cursor } = this.outbox;
    const sequence = memory.view.getUint16(cursor + 2);
    const marking = late && (tag & 3) !== NOT_ECT;
    const ecn = (marking ? CE : tag & 3) as Ecn;
    const stampLength = (tag >> STAMP_LENGTH_SHIFT) & 3;
    const stampAt = cursor + (tag >> STAMP_AT_SHIFT);
    let identical = (tag & IDENTICAL) !== 0;
    let logged = sendLog !== undefined && section.feedback === 'ccfb';
    if (sendLog && stampLength === TRANSPORT_NUMBER) {
      // An SRTP index may be used again only for the very same bytes (RFC 3711 §9.1).
      const earlier = identical && rtpTransport.secure ? sendLog.numberOf(signedSsrc, sequence) : UNKNOWN;
      identical = earlier !== UNKNOWN;
      logged = !identical;
      memory.view.setUint16(stampAt, identical ? earlier : sendLog.next);
    } else if (stampLength === SEND_TIME) {
      writeSendTime(memory, stampAt, this.timeline);
      identical = false;
    }
    const tos = section.trafficClass | ecn | (this.isAudio ? 0 : VIDEO);
    if (!rtpTransport.sendRtp(length, tos, identical, body, bodyLength)) return false;

    const bytes = length + rtpTransport.overhead;
    section.outbound.addRtp(length, ecn);
    if (logged) sendLog?.add(signedSsrc, sequence, bytes, marking, this.timeline);
    if (congestion.watching) congestion.noteSent(bytes, this.isAudio, logged);
    if (marking) {
      this.marked++;
      this.session.meter.count(MARKED);
    }
    return true;
  }

  /** The pacer has given up on one of this stream's packets. */
  drop(): void {
    this.dropped++;
    this.session.drops.count(DROP['pacer-overflow']);
  }

  close(): void {
    this.closed = true;
    this.history.detach(this);
    this.registry.delete(this.ssrc);
    this.ecn.forget(this.ssrc);
    this.session.meter.series(ROUTES, this.section.kind).value--;
  }

  /** Audio is never paced. A packet that the pacer holds counts as sent. */
  private send(ecn: Ecn, identical: boolean): void {
    const { source, sequence, length, bodyLength, stampAt } = outgoing;
    const stamp = (stampAt << STAMP_AT_SHIFT) | (this.section.stampLength << STAMP_LENGTH_SHIFT);
    const tag = stamp | (identical ? IDENTICAL : 0) | ecn;
    const pacer = this.isAudio ? undefined : this.congestion.pacer;
    const passes = !pacer || ((this.isRepair || identical) && pacer.admitsRepair());
    const held = !passes && pacer.hold(this, length, tag, source, bodyLength);
    if (!held && !this.release(length, tag, false, bodyLength && source.end - bodyLength, bodyLength)) return;

    if (this.packets++ === 0) this.highest += (sequence - this.highest) & 0xffff;
    this.highest += Math.max(0, sequenceDistance(sequence, this.highest));
    this.bytes += length;
    this.octets += outgoing.payloadLength;
    this.sentAt = this.timeline.now;
    this.session.wasSentMedia = true;
    if (this.isAudio && this.packets % REVIEW_PACKETS === 0) this.reviewProtection();
    if (this.renumbers && this.highest > this.renewAfter) this.section.leg.checkpoint.touch();
  }

  /**
   * Moves the depth of RED one step toward what the loss calls for, while audio takes under half of the leg's
   * rate.
   */
  private reviewProtection(): void {
    const { congestion, delivery } = this;
    delivery.reviewResends();
    const present = Math.max(congestion.backgroundLoss, delivery.fractionLost, delivery.fractionResent);
    this.loss = Math.max(LOSS_DECAY * this.loss, present);
    if (!this.red && this.loss < (LOSS_FOR_DEPTH[0] as number)) return;
    const terms = this.section.description.red;
    if (terms)
      this.red ??= new RedEncoder(
        terms.payloadType,
        terms.primary,
        this.session.meter.series(RED_PACKETS, 'out'),
      );
    const { red } = this;
    if (!red) return;
    // The encoder outlives a renegotiation that removes RED, so that it can still refuse a resend that would
    // differ.
    const wanted = red.isAgreedBy(this.section.description)
      ? LOSS_FOR_DEPTH.findLastIndex((least) => this.loss >= least) + 1
      : 0;
    red.depth = Math.max(
      0,
      Math.min(wanted, red.depth + (congestion.audioRate < congestion.rate / 2 ? 1 : -1)),
    );
  }
}

/** Writes abs-send-time: seconds in 6.18 fixed point. */
function writeSendTime({ view }: Memory, at: number, { now }: Timeline): void {
  const time = ((now % 64_000) * 2 ** 18) / 1000;
  view.setUint8(at, time >> 16);
  view.setUint16(at + 1, time & 0xffff);
}
