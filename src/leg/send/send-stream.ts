import { Headroom } from '../../base/headroom.ts';
import type { PacketWriter } from '../../transport/transport.ts';
import type { Ecn, Memory } from '../../wire/datagram.ts';
import { ExtensionReader, ExtensionWriter } from '../../wire/extensions.ts';
import type { NtpTime } from '../../wire/ntp.ts';
import {
  type ExtendedSequence,
  firstExtended,
  type Sequence,
  type Ssrc,
  sequenceDistance,
} from '../../wire/numbers.ts';
import { RTP_HEADER, type RtpPacket } from '../../wire/rtp.ts';
import type { Mapping, MediaSection } from '../media-section.ts';
import { ROUTES } from '../metrics.ts';
import type { RtpSession } from '../rtp-session.ts';
import { Delivery } from './delivery.ts';
import { Exit } from './exit.ts';

const ONE_BYTE_PROFILE = 0xbede;
const isTwoByteProfile = (profile: number): boolean => (profile & 0xfff0) === 0x1000;

const reader = new ExtensionReader();
const extensions = new ExtensionWriter();

/**
 * One SSRC that Weir sends on a section. A packet goes out in two steps, `write` and `send`,
 * between which the caller may change it where it lies.
 */
export class SendStream {
  readonly delivery: Delivery;
  readonly exit: Exit;
  packets = 0;
  bytes = 0;
  /** Payload bytes, as an SR counts. */
  octets = 0;
  highest: ExtendedSequence = 0;
  /** The latest written. */
  timestamp = 0;
  /** False while its sequence numbers are the source's, which a restart cannot disturb. */
  renumbers = true;
  readonly headroom = new Headroom();
  /** Set before `write` to have the packet carry its wall-clock time (RFC 6051 §3.3). */
  ntp: NtpTime | undefined;
  /** Set to name this source in place of each packet's own CSRCs. */
  contributor: Ssrc | undefined;
  sentAt = Number.NEGATIVE_INFINITY;
  /** Whether its SRs are Weir's, and not a source's passed on. */
  reportsOwnClock = false;
  private readonly session: RtpSession;
  private readonly writer: PacketWriter;
  /** The SSRC as a small integer, which V8 passes without boxing. */
  readonly signedSsrc: number;
  private sequence: Sequence = 0;
  private length = 0;
  private payloadLength = 0;

  constructor(
    readonly section: MediaSection,
    readonly ssrc: Ssrc,
    public clockRate: number,
  ) {
    this.session = section.session;
    this.writer = this.session.leg.context.transport.writer;
    this.signedSsrc = ssrc | 0;
    this.delivery = new Delivery(this);
    this.exit = new Exit(section);
    this.session.sendStreams.set(ssrc, this);
    this.session.meter.series(ROUTES, section.kind).value++;
  }

  /** Where `write` lays packets out. */
  get memory(): Memory {
    return this.writer.memory;
  }

  /**
   * Lays out a copy of `packet` under this SSRC; given an `original` number, as its retransmission
   * (RFC 4588 §4). Returns the offset of the copied payload.
   */
  write(
    packet: RtpPacket,
    mapping: Mapping,
    payloadType: number,
    sequence: Sequence,
    timestamp: number,
    original: Sequence = -1,
  ): number {
    const { memory, cursor } = this.writer;
    const { view } = memory;
    const csrcs = packet.start + RTP_HEADER;
    let at = cursor + RTP_HEADER;
    let { csrcCount } = packet;
    if (this.contributor !== undefined) {
      view.setUint32(at, this.contributor);
      csrcCount = 1;
      at += 4;
    } else if (csrcCount > 0) {
      at = memory.put(at, packet.memory, csrcs, csrcs + 4 * csrcCount);
    }
    let payload = this.writeExtensions(packet, mapping, memory, at);
    const first = 0x80 | (packet.end > packet.payloadEnd ? 0x20 : 0) | (payload > at ? 0x10 : 0) | csrcCount;
    view.setInt32(cursor, (first << 24) | (packet.marker ? 0x80_0000 : 0) | (payloadType << 16) | sequence);
    view.setInt32(cursor + 4, timestamp);
    view.setInt32(cursor + 8, this.signedSsrc);
    this.payloadLength = packet.payloadLength;
    if (original >= 0) {
      view.setUint16(payload, original);
      payload += 2;
      this.payloadLength += 2;
    }
    this.length = memory.put(payload, packet.memory, packet.payloadStart, packet.end) - cursor;
    this.sequence = sequence;
    this.timestamp = timestamp;
    return payload;
  }

  setCsrc(index: number, csrc: Ssrc): void {
    this.writer.memory.view.setUint32(this.writer.cursor + RTP_HEADER + 4 * index, csrc);
  }

  /** `identical` vouches that any earlier packet with this sequence number had the same bytes. */
  send(ecn: Ecn, identical = false): void {
    const { length, sequence } = this;
    if (!this.exit.send(length, ecn, identical)) return;
    if (this.packets === 0) this.highest = firstExtended(sequence);
    this.sentAt = this.session.timeline.now;
    this.count(1, length, this.payloadLength, sequence);
  }

  close(): void {
    this.session.sendStreams.delete(this.ssrc);
    this.exit.closed = true;
    this.session.ecn.forget(this.ssrc);
    this.session.meter.series(ROUTES, this.section.kind).value--;
  }

  private count(packets: number, bytes: number, octets: number, sequence: Sequence): void {
    const { leg } = this.session;
    this.highest += Math.max(0, sequenceDistance(sequence, this.highest));
    this.packets += packets;
    this.bytes += bytes;
    this.octets += octets;
    leg.wasSentMedia = true;
    if (this.renumbers && this.highest > this.headroom.renewAfter) leg.checkpoint.touch();
  }

  private writeExtensions(packet: RtpPacket, mapping: Mapping, memory: Memory, at: number): number {
    const { section, ntp } = this;
    const { extensionProfile: profile } = packet;
    const { stamp, outgoingMidId: midId } = section;
    const adds = midId !== 0 || ntp !== undefined || stamp !== undefined;
    if (profile === 0 && !adds) return at;

    const twoByte = isTwoByteProfile(profile);
    const foreign = profile !== 0 && profile !== ONE_BYTE_PROFILE && !twoByte;
    if (foreign && !adds) {
      return memory.put(at, packet.memory, packet.extensionStart - 4, packet.payloadStart);
    }
    extensions.begin(memory, at, twoByte || section.twoByteExtensions);
    if (midId !== 0) extensions.copy(midId, section.midMemory, 0, section.midMemory.bytes.length);
    if (ntp) this.writeNtp(ntp, memory);
    if (stamp)
      this.exit.stampAt(extensions.reserve(stamp.id, stamp.length) - this.writer.cursor, stamp.length);
    for (reader.open(packet); reader.next(); ) {
      const id = mapping.extensionIds[reader.id] as number;
      if (id !== 0) extensions.copy(id, packet.memory, reader.start, reader.length);
    }
    return extensions.end();
  }

  private writeNtp({ seconds, fraction }: NtpTime, { view }: Memory): void {
    const { ntp64, ntp56 } = this.section.extensionIds;
    const at = ntp64 !== 0 ? extensions.reserve(ntp64, 8) : extensions.reserve(ntp56, 7);
    view.setUint32(at, ntp64 !== 0 ? seconds : seconds << 8);
    view.setUint32(at + (ntp64 !== 0 ? 4 : 3), fraction);
    this.ntp = undefined;
  }
}
