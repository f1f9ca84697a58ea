import type { Format, MediaKind } from '../../leg/description.ts';
import { Memory } from '../../wire/datagram.ts';
import type { ExtendedSequence, Ssrc } from '../../wire/numbers.ts';
import type { RtpPacket } from '../../wire/rtp.ts';

/**
 * An unbroken run of one SSRC in one codec. A mute, a new codec or new sequence numbers start another run.
 */
export interface StreamInfo {
  id: number;
  /** Streams with the same number share files. A leg that leaves and returns has a new number. */
  group: number;
  /** Undefined for the mix. */
  leg: string | undefined;
  mid: string;
  ssrc: Ssrc;
  kind: MediaKind;
  format: Pick<Format, 'codec' | 'clockRate' | 'channels' | 'parameters'>;
  /** Whether it is one of its m-line's simulcast streams. */
  simulcast: boolean;
  /** The H.264 or H.265 parameter sets that came before the run, where the room keeps them. */
  parameterSets?: readonly Uint8Array[];
  /** If the run begins with kept video, the time up to which that precedes the recording. */
  backlogUntil?: number;
}

/** A sender's pairing of an RTP timestamp with its wall clock, in ms (RFC 3550 §6.4.1). */
export interface ClockReport {
  stream: number;
  cname: string;
  wall: number;
  timestamp: number;
}

/** What a media worker has gathered for one recording since it was last asked, as a plain value. */
export interface Batch {
  /** The worker's time, in ms since the epoch. */
  now: number;
  /** Whether it follows no other batch of this worker, whose ids then start again. */
  isFirst: boolean;
  started: StreamInfo[];
  /** Read these with `packetsOf`. */
  packets: Uint8Array;
  reports: ClockReport[];
  endedStreams: number[];
  endedGroups: number[];
  /** `finished`: no batch follows. `overflowed`: none follows, because this one was collected too late. */
  state: 'running' | 'finished' | 'overflowed';
}

export interface RecordedPacket {
  stream: number;
  arrival: number;
  sequence: ExtendedSequence;
  timestamp: number;
  marker: boolean;
  /** Empty for a packet that only takes up a sequence number, such as padding or DTMF. */
  payload: Buffer;
}

/** The offsets of the fields that precede each payload in `Batch.packets`. */
const FIELD = { stream: 0, arrival: 4, sequence: 12, timestamp: 20, marker: 24, length: 25, payload: 27 };
const FIRST_CAPACITY = 64 * 1024;
/** The most that one recording may hold while it waits for the disk. */
export const MAX_BATCH_BYTES = 64 * 1024 * 1024;

/** Gathers packets into one buffer, which it reuses, so that a packet costs one copy and no object. */
export class PacketLog {
  /** Whether a packet was refused for lack of space. */
  overflowed = false;
  length = 0;
  private memory = new Memory(Buffer.allocUnsafeSlow(FIRST_CAPACITY));

  /** Adds the packet with the part of its payload that starts at `from`. */
  add(stream: number, packet: RtpPacket, sequence: ExtendedSequence, from: number): void {
    const at = this.length;
    const end = at + FIELD.payload + packet.payloadEnd - from;
    if (end > this.memory.bytes.length && !this.grow()) return;
    const { view } = this.memory;
    view.setUint32(at + FIELD.stream, stream);
    view.setFloat64(at + FIELD.arrival, packet.arrival);
    view.setFloat64(at + FIELD.sequence, sequence);
    view.setUint32(at + FIELD.timestamp, packet.timestamp);
    view.setUint8(at + FIELD.marker, packet.marker ? 1 : 0);
    view.setUint16(at + FIELD.length, packet.payloadEnd - from);
    this.length = this.memory.put(at + FIELD.payload, packet.memory, from, packet.payloadEnd);
  }

  /** Returns a copy of what was added, and starts again. */
  take(): Uint8Array {
    const taken = new Uint8Array(this.memory.bytes.subarray(0, this.length));
    this.length = 0;
    return taken;
  }

  private grow(): boolean {
    const { bytes } = this.memory;
    this.overflowed ||= bytes.length >= MAX_BATCH_BYTES;
    if (this.overflowed) return false;
    this.memory = new Memory(Buffer.allocUnsafeSlow(2 * bytes.length));
    bytes.copy(this.memory.bytes, 0, 0, this.length);
    return true;
  }
}

export function* packetsOf({ packets }: Batch): Generator<RecordedPacket> {
  const bytes = Buffer.from(packets.buffer, packets.byteOffset, packets.length);
  for (let at = 0; at < bytes.length; ) {
    const end = at + FIELD.payload + bytes.readUInt16BE(at + FIELD.length);
    yield {
      stream: bytes.readUInt32BE(at + FIELD.stream),
      arrival: bytes.readDoubleBE(at + FIELD.arrival),
      sequence: bytes.readDoubleBE(at + FIELD.sequence),
      timestamp: bytes.readUInt32BE(at + FIELD.timestamp),
      marker: bytes[at + FIELD.marker] === 1,
      payload: bytes.subarray(at + FIELD.payload, end),
    };
    at = end;
  }
}
