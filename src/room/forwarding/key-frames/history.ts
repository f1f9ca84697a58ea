import { gauge, type Meter } from '../../../base/meter.ts';
import { BLOCK_BYTES, type BlockPool } from '../../../transport/udp/block-pool.ts';
import { type Datagram, NOT_ECT } from '../../../wire/datagram.ts';
import { type ExtendedSequence, timestampDistance } from '../../../wire/numbers.ts';
import type { RtpPacket } from '../../../wire/rtp.ts';
import type { ParsedPacket } from '../parsed-packet.ts';

const HELD = gauge('weir_key_frame_history_bytes', 'Memory that holds video since its last key frame.');

/** A receiver cannot tell more sequence numbers apart. */
const MAX_PACKETS = 2 ** 15;
const FIRST_INDEX_LENGTH = 256;
/** The offsets of the fields that precede each packet in a block. */
const [LENGTH, PICTURE, PACKET] = [0, 2, 10];

/** A video stream's packets since its last key frame, by number. It empties if they outgrow its limits. */
export class KeyFrameHistory {
  keySequence: ExtendedSequence = Number.NEGATIVE_INFINITY;
  keyTimestamp = 0;
  /** Parameter sets that must precede the key frame, and that have no numbers in the stream. */
  lead: readonly RtpPacket[] = [];
  /** The newest frame's timestamp, and when that frame arrived. */
  latestTimestamp = 0;
  latestAt = 0;
  frames = 0;
  bytes = 0;
  /** Above 0 while it holds only its key frame, and so many bytes are on their way from another relay. */
  awaitedBytes = 0;
  /** Where each packet lies, from the key frame's first on; 0 for one that has not come. */
  private index = new Int32Array(FIRST_INDEX_LENGTH);
  private length = 0;
  private blocks: number[] = [];
  /** The free part of the last block. */
  private cursor = 0;
  private blockEnd = 0;
  private readonly found: Datagram;

  constructor(
    private readonly pool: BlockPool,
    private readonly meter: Meter,
    private readonly mostBytes: () => number,
  ) {
    this.found = { memory: pool.memory, start: 0, end: 0, ecn: NOT_ECT, arrival: 0 };
  }

  get isEmpty(): boolean {
    return this.blocks.length === 0;
  }

  get isWhole(): boolean {
    return !this.isEmpty && this.awaitedBytes === 0;
  }

  get lastSequence(): ExtendedSequence {
    return this.keySequence + this.length - 1;
  }

  /** Discards what it holds, and starts again. The caller then adds `key` like any other packet. */
  startAt(key: RtpPacket, sequence: ExtendedSequence, lead: readonly RtpPacket[] = []): void {
    this.clear();
    this.keySequence = sequence;
    this.keyTimestamp = this.latestTimestamp = key.timestamp;
    this.lead = lead;
    this.latestAt = key.arrival;
    this.frames = 1;
    this.addBlock();
  }

  /** Keeps the first packet with each number, because a resend must have the bytes that were sent. */
  add(packet: RtpPacket, sequence: ExtendedSequence, picture: number): void {
    if (!this.isWhole || sequence < this.keySequence) return;
    const place = sequence - this.keySequence;
    const length = packet.payloadEnd - packet.start;
    if (place >= this.index.length && !this.growIndex(place)) return;
    if (this.index[place] !== 0) return;
    if (this.cursor + PACKET + length > this.blockEnd && !this.addBlock()) return;
    const { memory } = this.pool;
    const at = this.cursor;
    memory.view.setUint16(at + LENGTH, length);
    memory.view.setFloat64(at + PICTURE, picture);
    this.cursor = memory.put(at + PACKET, packet.memory, packet.start, packet.payloadEnd);
    // The padding was left out, so its bit is cleared.
    memory.view.setUint8(at + PACKET, memory.view.getUint8(at + PACKET) & ~0x20);
    this.index[place] = at;
    this.length = Math.max(this.length, place + 1);
    this.bytes += length;
    if (packet.payloadLength === 0 || timestampDistance(packet.timestamp, this.latestTimestamp) <= 0) return;
    this.latestTimestamp = packet.timestamp;
    this.latestAt = Math.max(this.latestAt, packet.arrival);
    this.frames++;
  }

  /** Fills the packet and picture id of `media`, if it holds the packet with this number. */
  find(sequence: ExtendedSequence, media: ParsedPacket): boolean {
    const { found } = this;
    const at = this.index[sequence - this.keySequence];
    if (!at) return false;
    media.picture = found.memory.view.getFloat64(at + PICTURE);
    found.start = at + PACKET;
    found.end = found.start + found.memory.view.getUint16(at + LENGTH);
    return media.packet.read(found);
  }

  clear(): void {
    if (this.isEmpty) return;
    this.meter.series(HELD).value -= BLOCK_BYTES * this.blocks.length;
    this.pool.giveBack(this.blocks);
    this.blocks = [];
    this.index.fill(0, 0, this.length);
    this.length = this.bytes = this.awaitedBytes = 0;
  }

  private growIndex(place: number): boolean {
    if (place >= MAX_PACKETS) {
      this.clear();
      return false;
    }
    const index = new Int32Array(2 ** (32 - Math.clz32(place)));
    index.set(this.index);
    this.index = index;
    return true;
  }

  private addBlock(): boolean {
    const block = BLOCK_BYTES * this.blocks.length < this.mostBytes() ? this.pool.take() : undefined;
    if (block === undefined) {
      this.clear();
      return false;
    }
    this.blocks.push(block);
    this.meter.series(HELD).value += BLOCK_BYTES;
    this.cursor = block;
    this.blockEnd = block + BLOCK_BYTES;
    return true;
  }
}
