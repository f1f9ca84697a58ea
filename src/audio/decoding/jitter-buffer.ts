import { Memory } from '../../wire/datagram.ts';
import type { ExtendedSequence } from '../../wire/numbers.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import { OPUS_CLOCK_RATE, OpusFrames } from '../codecs/opus-framing.ts';
import { type AudioFormat, bytesPerTick, canTranscode } from '../format.ts';
import { SenderClock } from './sender-clock.ts';

/** Why a packet that arrived is not played. The first three are the discard types of RFC 7002 §3.2. */
export type Discard = 'early' | 'late' | 'duplicate' | 'undecodable';

/** Media times this close, in milliseconds, count as the same: some senders round their timestamps. */
export const TOLERANCE = 1;
const CAPACITY = 128;
/** How many sequence numbers are remembered. A packet from further back starts a new numbering. */
const HISTORY = 256;

/** A copy of one payload, in `memory[0, length)`, with what is known about it before decoding. */
export class BufferedAudio {
  memory = new Memory(Buffer.alloc(0));
  length = 0;
  sequence: ExtendedSequence = 0;
  /** When its audio starts and how long it lasts, in ms of media time. */
  start = 0;
  duration = 0;
  /** How many ms of the preceding audio its in-band FEC can recover. */
  redundancy = 0;
  /** The level in its audio-level header extension, in -dBov, or -1 if it has none. */
  level = -1;
  /** Whether Opus's voice activity flags are all clear. */
  voiceless = false;

  constructor(public format: AudioFormat) {}
}

const frames = new OpusFrames();

/** Holds one source's packets in playout order, from their arrival until they are played. */
export class JitterBuffer {
  readonly clock = new SenderClock();
  /** The media time before which nothing more can be played. */
  played = Number.NEGATIVE_INFINITY;
  /** The buffered packets, newest first. The entries from `count` on are kept for reuse. */
  private readonly slots: BufferedAudio[] = [];
  private count = 0;
  private readonly seen = new Float64Array(HISTORY).fill(Number.NaN);
  private newest: ExtendedSequence = Number.NEGATIVE_INFINITY;
  private newestAudio: ExtendedSequence = Number.NEGATIVE_INFINITY;

  /** The next packet to play. */
  get head(): BufferedAudio | undefined {
    return this.count > 0 ? this.slots[this.count - 1] : undefined;
  }

  /** Whether the packet with this number has arrived. DTX, comfort noise and DTMF packets count too. */
  has(sequence: ExtendedSequence): boolean {
    return this.seen[sequence & (HISTORY - 1)] === sequence;
  }

  /** Removes the head, which stays valid until the next `push`. */
  shift(): void {
    const { start, duration } = this.slots[--this.count] as BufferedAudio;
    this.played = start + duration;
  }

  push(
    packet: RtpPacket,
    sequence: ExtendedSequence,
    format: AudioFormat,
    level: number,
  ): Discard | undefined {
    if (sequence <= this.newest - HISTORY) this.renumber();
    if (this.has(sequence)) return 'duplicate';
    const duration = durationOf(packet, format);
    // An undecodable packet is not marked as seen, so it is concealed like a lost one.
    if (Number.isNaN(duration)) return 'undecodable';
    const followsGap = sequence > this.newest + 1 && Number.isFinite(this.newest);
    this.newest = Math.max(this.newest, sequence);
    this.seen[sequence & (HISTORY - 1)] = sequence;
    if (duration === 0) return undefined;

    const opus = format.codec === 'opus';
    const start = this.place(packet, sequence, opus ? OPUS_CLOCK_RATE : format.clockRate, duration);
    if (Number.isNaN(start)) return 'late';
    const redundancy = opus && frames.hasFec(packet.memory) ? (1000 * frames.ticksEach) / OPUS_CLOCK_RATE : 0;
    // After a loss, the delay grows by the FEC's duration, so that next time the FEC arrives in time to be
    // used.
    this.clock.observe(followsGap ? start - redundancy : start, packet.arrival);
    if (start < this.played - TOLERANCE) return 'late';
    if (this.count === CAPACITY) return 'early';

    const slot = this.insert(start, format);
    if (slot.memory.bytes.length < packet.payloadLength) {
      slot.memory = new Memory(Buffer.alloc(Math.ceil(1.5 * packet.payloadLength)));
    }
    slot.length = slot.memory.put(0, packet.memory, packet.payloadStart, packet.payloadEnd);
    slot.sequence = sequence;
    slot.duration = duration;
    slot.redundancy = redundancy;
    slot.level = level;
    slot.voiceless = opus && frames.isVoiceless(packet.memory);
    return undefined;
  }

  private place(packet: RtpPacket, sequence: ExtendedSequence, clockRate: number, duration: number): number {
    if (sequence < this.newestAudio) return this.clock.locate(packet.timestamp, clockRate, packet.arrival);
    this.newestAudio = sequence;
    return this.clock.advance(packet.timestamp, clockRate, duration, packet.arrival);
  }

  private insert(start: number, format: AudioFormat): BufferedAudio {
    const { slots } = this;
    if (this.count === slots.length) slots.push(new BufferedAudio(format));
    const slot = slots[this.count] as BufferedAudio;
    let at = this.count++;
    for (; at > 0 && (slots[at - 1] as BufferedAudio).start < start; at--) {
      slots[at] = slots[at - 1] as BufferedAudio;
    }
    slots[at] = slot;
    slot.start = start;
    slot.format = format;
    return slot;
  }

  private renumber(): void {
    this.seen.fill(Number.NaN);
    this.newest = Number.NEGATIVE_INFINITY;
    this.newestAudio = Number.NEGATIVE_INFINITY;
  }
}

/** How many ms of sound a packet holds, or `NaN` if it cannot be decoded. Reads Opus into `frames`. */
function durationOf(packet: RtpPacket, format: AudioFormat): number {
  const { codec } = format;
  // Comfort noise (RFC 3389) is left as silence: many sources' worth would only add up to a hiss.
  if (codec === 'cn' || codec === 'telephone-event' || packet.payloadLength === 0) return 0;
  if (codec === 'opus') {
    if (!frames.read(packet.memory, packet.payloadStart, packet.payloadEnd)) return Number.NaN;
    return frames.isEmpty ? 0 : (1000 * frames.count * frames.ticksEach) / OPUS_CLOCK_RATE;
  }
  const ticks = packet.payloadLength / bytesPerTick(codec, format.channels);
  return canTranscode(format) && Number.isInteger(ticks) ? (1000 * ticks) / format.clockRate : Number.NaN;
}
