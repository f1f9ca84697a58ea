import type { KeptSets } from '../../../leg/continuity/received-history.ts';
import type { Format } from '../../../leg/description.ts';
import type { ReceiveStream } from '../../../leg/receive/receive-stream.ts';
import { Memory, NOT_ECT } from '../../../wire/datagram.ts';
import { type ExtendedSequence, timestampDistance } from '../../../wire/numbers.ts';
import { readVideoHeader } from '../../../wire/payload/video.ts';
import { VideoHeader } from '../../../wire/payload/video-header.ts';
import { RtpPacket } from '../../../wire/rtp.ts';

/** Larger sets are not kept, because each is sent in one packet. Real ones have tens of bytes. */
const MAX_SET_BYTES = 1000;
const MAX_SETS_OF_A_TYPE = 8;
/** How many insertions are remembered, to number packets that come late. */
const MAX_INSERTIONS = 64;

interface Syntax {
  typeOf(firstByte: number): number;
  /** The type of an aggregation packet, and the length of a NAL unit's header. */
  aggregation: number;
  headerLength: number;
  /** The types of the parameter sets, in the order that a decoder needs them. */
  types: number[];
  /** The `a=fmtp` parameters that hold sets (RFC 6184 §8.1, RFC 7798 §7.1). */
  parameters: string[];
}

/** The latest sets of one type, and the timestamp and number of the last packet that held one. */
interface SetsOfType {
  units: Buffer[];
  timestamp?: number | undefined;
  sequence?: ExtendedSequence | undefined;
}

const SYNTAXES = new Map<string, Syntax>([
  [
    'h264',
    {
      typeOf: (byte) => byte & 0x1f,
      aggregation: 24,
      headerLength: 1,
      types: [7, 8],
      parameters: ['sprop-parameter-sets'],
    },
  ],
  [
    'h265',
    {
      typeOf: (byte) => (byte >> 1) & 0x3f,
      aggregation: 48,
      headerLength: 2,
      types: [32, 33, 34],
      parameters: ['sprop-vps', 'sprop-sps', 'sprop-pps'],
    },
  ],
]);

const watched = new VideoHeader();

/** The sets in a format's `a=fmtp`, in base64 and separated by commas. */
function signalledIn({ codec, parameters }: Format): string {
  return (SYNTAXES.get(codec)?.parameters ?? []).flatMap((name) => parameters[name] ?? []).join();
}

/** Whether sets that came in band still hold. They do not once a later SDP has brought others. */
export function stillHold(kept: KeptSets | undefined, format: Format): kept is KeptSets {
  const signalled = signalledIn(format);
  return kept?.codec === format.codec && (signalled === '' || signalled === kept.signalled);
}

/**
 * Keeps an H.264 or H.265 stream's parameter sets, from its SDP or from its packets, and makes packets of
 * them for a key frame that comes without. Those take sequence numbers, so it also renumbers the stream.
 */
export class ParameterSets {
  private syntax: Syntax | undefined;
  /** The stream's format when it was last looked at, and the latest sets that any has had. */
  private format: Format | undefined;
  private signalled = '';
  private readonly sets = new Map<number, SetsOfType>();
  /** From each `sequence` on, `total` packets have been inserted. The latest is last. */
  private insertions: { sequence: ExtendedSequence; total: number }[] = [];
  private total = 0;
  /** Whether the last key frame brought its own sets. */
  private wereBrought = false;

  constructor(private readonly stream: ReceiveStream) {
    this.reset();
  }

  /** Starts again, for a new codec or new sequence numbers. Sets that came in band survive the latter. */
  reset(): void {
    this.insertions = [];
    for (const each of this.sets.values()) each.sequence = undefined;
    this.followFormat();
  }

  /** Takes sets that came in band before a hold or a restart, or to another relay, in place of any from SDP. */
  restore(kept: KeptSets | undefined): void {
    this.followFormat();
    if (!stillHold(kept, this.stream.format)) return;
    this.sets.clear();
    for (const text of kept.units) this.keep(Buffer.from(text, 'base64'));
    this.stream.history.setParameterSets(kept);
  }

  /** A packet's number among the stream's packets and the inserted ones. */
  renumber(sequence: ExtendedSequence): ExtendedSequence {
    const { insertions } = this;
    let index = insertions.length;
    while (index > 1 && (insertions[index - 1] as (typeof insertions)[0]).sequence > sequence) index--;
    return sequence + (insertions[index - 1]?.total ?? this.total);
  }

  /** Takes any packet of a stream whose payloads nothing else reads, as in a translator. */
  watch(packet: RtpPacket, fresh: boolean): void {
    if (!this.syntax) return;
    readVideoHeader(watched, this.stream.format.codec, packet);
    if (!watched.hasParameterSet) return;
    // The sender's relay may have told of sets that this packet does not repeat.
    if (this.sets.size === 0) this.restore(this.stream.history.parameterSets);
    this.note(packet, this.stream.reception.sequence, fresh);
  }

  /** Takes a packet that holds a parameter set. One that is late counts unless newer sets have come. */
  note(packet: RtpPacket, sequence: ExtendedSequence, fresh: boolean): void {
    this.followFormat();
    const { memory, payloadStart, payloadEnd, timestamp } = packet;
    const { syntax, signalled } = this;
    const isNewer = (other: SetsOfType): boolean =>
      timestampDistance(other.timestamp ?? timestamp, timestamp) > 0;
    if (!fresh && [...this.sets.values()].some(isNewer)) return;
    const payload = memory.bytes.subarray(payloadStart, payloadEnd);
    if (syntax?.typeOf(payload[0] ?? 0) !== syntax?.aggregation) this.keep(payload, timestamp, sequence);
    else
      for (let at = syntax?.headerLength ?? 0; at + 2 < payload.length; ) {
        const next = at + 2 + payload.readUInt16BE(at);
        if (next <= payload.length) this.keep(payload.subarray(at + 2, next), timestamp, sequence);
        at = next;
      }
    const units = [...this.sets.values()].flatMap((each) =>
      each.units.map((unit) => unit.toString('base64')),
    );
    this.stream.history.setParameterSets({ codec: this.stream.format.codec, units, signalled });
  }

  /**
   * Returns the packets to put before `first`, which is number `from` and starts a key frame whose first slice
   * is number `to`. There are none if the frame brought all its sets, or if some are unknown.
   */
  missingBefore(first: RtpPacket, from: ExtendedSequence, to: ExtendedSequence): RtpPacket[] {
    this.followFormat();
    const known = (this.syntax?.types ?? []).map((type) => this.sets.get(type));
    if (known.includes(undefined)) return [];
    this.wereBrought =
      known.every((each) => each?.sequence !== undefined && each.sequence >= from) ||
      // Sets that are being repaired may differ from the kept ones, which would override them.
      (this.wereBrought && this.awaitsRepair(from - known.length, to));
    if (this.wereBrought) return [];
    return known.flatMap((each) => each?.units ?? []).map((unit) => withPayload(first, unit));
  }

  /** As `missingBefore`, for packets that have yet to be forwarded. The sets are given numbers in the stream. */
  insertBefore(first: RtpPacket, sequence: ExtendedSequence, to: ExtendedSequence): RtpPacket[] {
    const packets = this.missingBefore(first, sequence, to);
    if (packets.length === 0) return packets;
    if (this.insertions.length === 0) this.insertions.push({ sequence: 0, total: this.total });
    this.total += packets.length;
    this.insertions = [...this.insertions.slice(-MAX_INSERTIONS), { sequence, total: this.total }];
    return packets;
  }

  /** Starts from the sets in SDP if the codec has changed, or a new offer has brought other sets. */
  private followFormat(): void {
    const { format, history } = this.stream;
    if (format === this.format) return;
    this.format = format;
    const [syntax, signalled] = [SYNTAXES.get(format.codec), signalledIn(format)];
    if (syntax === this.syntax && (signalled === '' || signalled === this.signalled)) return;
    this.syntax = syntax;
    this.signalled = signalled;
    this.wereBrought = false;
    this.sets.clear();
    for (const text of signalled.split(',')) this.keep(Buffer.from(text, 'base64'));
    this.restore(history.parameterSets);
  }

  private awaitsRepair(from: ExtendedSequence, to: ExtendedSequence): boolean {
    const { format, reception, recovery } = this.stream;
    for (let sequence = from; sequence < to; sequence++)
      if (!reception.has(sequence) && !recovery?.wasRepaired(sequence))
        return format.feedback.includes('nack');
    return false;
  }

  private keep(unit: Buffer, timestamp?: number, sequence?: ExtendedSequence): void {
    const type = this.syntax?.typeOf(unit[0] ?? 0) ?? -1;
    if (
      !this.syntax?.types.includes(type) ||
      unit.length <= this.syntax.headerLength ||
      unit.length > MAX_SET_BYTES
    )
      return;
    const before = this.sets.get(type);
    const others =
      before && before.timestamp === timestamp ? before.units.filter((other) => !other.equals(unit)) : [];
    this.sets.set(type, {
      units: [...others, Buffer.from(unit)].slice(-MAX_SETS_OF_A_TYPE),
      timestamp,
      sequence,
    });
  }
}

/** A packet with the header of `model`, less its marker and padding bits. */
function withPayload(model: RtpPacket, payload: Buffer): RtpPacket {
  const bytes = Buffer.concat([model.memory.bytes.subarray(model.start, model.payloadStart), payload]);
  bytes.writeUInt16BE(bytes.readUInt16BE(0) & ~0x2080, 0);
  const packet = new RtpPacket();
  packet.read({
    memory: new Memory(bytes),
    start: 0,
    end: bytes.length,
    ecn: NOT_ECT,
    arrival: model.arrival,
  });
  return packet;
}
