import { CE, Memory, NOT_ECT } from '../../wire/datagram.ts';
import type { ExtendedSequence } from '../../wire/numbers.ts';
import { RTP_HEADER, RtpPacket } from '../../wire/rtp.ts';
import { MAX_OPUS_FRAME_BYTES, MAX_OPUS_FRAMES, writeOpusFraming } from '../codecs/opus-framing.ts';
import { MAX_PAYLOAD } from '../format.ts';
import type { PayloadUnits } from './payload-units.ts';

/** The longest RTP header, with CSRCs and extensions, that an assembly can start from. */
export const MAX_HEADER = 256;

/** Opus framing takes at most this many bytes for each frame. */
const FRAMING_PER_FRAME = 2;
/**
 * The offset at which units are collected. `finish` moves them up to the header, once their framing is
 * known.
 */
const BODY = MAX_HEADER + FRAMING_PER_FRAME * MAX_OPUS_FRAMES;

/** One outgoing packet, being put together from the units of incoming ones. */
export class PacketAssembly {
  /** How many units it holds. */
  count = 0;
  first: ExtendedSequence = 0;
  last: ExtendedSequence = 0;
  /** ffmpeg marks every Opus packet, so a marker that follows another begins no talkspurt. */
  private lastMarked = false;
  private readonly packet = new RtpPacket();
  private readonly memory = new Memory(Buffer.alloc(BODY + MAX_OPUS_FRAME_BYTES));
  private readonly lengths = new Uint16Array(MAX_OPUS_FRAMES);
  private bytes = 0;
  private toc = -1;
  private ticksEach = 0;

  /** Whether the audio in `source` has the same format as this packet's, and starts exactly where it ends. */
  continuesWith(source: RtpPacket, units: PayloadUnits): boolean {
    return (
      (!source.marker || this.lastMarked) &&
      source.payloadType === this.packet.payloadType &&
      units.toc === this.toc &&
      source.timestamp === (this.packet.timestamp + this.count * this.ticksEach) >>> 0
    );
  }

  hasRoomFor(size: number): boolean {
    const framing = this.toc < 0 ? 0 : FRAMING_PER_FRAME * (this.count + 1);
    return framing + this.bytes + size <= MAX_PAYLOAD;
  }

  /** Starts a new packet, whose first unit will be number `unit` of `source`. */
  begin(source: RtpPacket, sequence: ExtendedSequence, units: PayloadUnits, unit: number): void {
    const { packet, memory } = this;
    // Extensions describe the first sample, ntp-64 above all (RFC 6051 §3.3), so later pieces get none.
    const whole = unit === 0;
    const header = whole ? source.payloadStart - source.start : RTP_HEADER + 4 * source.csrcCount;
    memory.put(0, source.memory, source.start, source.start + header);
    packet.memory = memory;
    packet.marker = whole && source.marker;
    packet.payloadType = source.payloadType;
    packet.sequence = source.sequence;
    packet.timestamp = (source.timestamp + unit * units.ticksEach) >>> 0;
    packet.ssrc = source.ssrc;
    packet.csrcCount = source.csrcCount;
    packet.extensionProfile = whole ? source.extensionProfile : 0;
    packet.extensionStart = whole ? source.extensionStart - source.start : header;
    packet.payloadStart = header;
    packet.ecn = NOT_ECT;

    // The bytes must agree with the fields: no padding, and perhaps no extension or marker.
    memory.view.setUint16(0, memory.view.getUint16(0) & ~(whole ? 0x2000 : 0x3080));
    memory.view.setUint32(4, packet.timestamp);
    this.first = sequence;
    this.bytes = 0;
    this.toc = units.toc;
    this.ticksEach = units.ticksEach;
  }

  /** Adds `count` units of `size` bytes each, which lie in `source` from `at`. Opus frames come singly. */
  add(source: RtpPacket, sequence: ExtendedSequence, at: number, count: number, size: number): void {
    this.lastMarked = source.marker;
    this.memory.put(BODY + this.bytes, source.memory, at, at + count * size);
    if (this.toc >= 0) this.lengths[this.count] = size;
    this.bytes += count * size;
    this.count += count;
    this.last = sequence;
    this.packet.arrival = source.arrival;
    // If any of the merged packets was marked CE, the result must be too (RFC 6679 §8.2).
    if (source.ecn === CE || this.packet.ecn === NOT_ECT) this.packet.ecn = source.ecn;
  }

  /** Empties the assembly into a packet that is valid until the next `begin`. */
  finish(): RtpPacket {
    const { packet, memory } = this;
    let at = packet.payloadStart;
    if (this.toc >= 0) at = writeOpusFraming(memory, at, this.toc, this.lengths, this.count);
    packet.payloadEnd = memory.put(at, memory, BODY, BODY + this.bytes);
    packet.end = packet.payloadEnd;
    this.count = 0;
    return packet;
  }
}
