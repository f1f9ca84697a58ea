import { gauge, type Meter } from '../../../base/meter.ts';
import { type Datagram, Memory, NOT_ECT } from '../../../wire/datagram.ts';
import { type ExtendedSequence, timestampDistance } from '../../../wire/numbers.ts';
import type { RtpPacket } from '../../../wire/rtp.ts';
import type { ParsedPacket } from '../parsed-packet.ts';

const HELD = gauge('weir_key_frame_history_bytes', 'Memory that holds video since its last key frame.');

const BLOCK_BYTES = 32 * 1024;
/** 8 MiB for a stream, which is 10 s of 6.5 Mbit/s, and 64 MiB for a worker. */
const MAX_BLOCKS = { stream: 256, worker: 2048 };
/** The offsets of the fields that precede each packet in a block. A length of 0 ends the block. */
const [LENGTH, SEQUENCE, PICTURE, PACKET] = [0, 2, 10, 18];

/**
 * The blocks of each worker, which is known by its meter. They are reused, so that a packet makes no garbage.
 */
const pools = new WeakMap<Meter, { free: Memory[]; used: number }>();

/** A reader's place in a history. */
export interface Cursor {
  block: number;
  at: number;
}

const found: Datagram = { memory: new Memory(Buffer.alloc(0)), start: 0, end: 0, ecn: NOT_ECT, arrival: 0 };

/**
 * A video stream's packets since its last key frame, as they arrived. It empties if they outgrow its limits.
 */
export class KeyFrameHistory {
  keySequence: ExtendedSequence = Number.NEGATIVE_INFINITY;
  keyTimestamp = 0;
  latestTimestamp = 0;
  frames = 0;
  bytes = 0;
  private readonly blocks: Memory[] = [];
  private end = 0;
  private readonly pool: { free: Memory[]; used: number };

  constructor(private readonly meter: Meter) {
    this.pool = pools.get(meter) ?? { free: [], used: 0 };
    pools.set(meter, this.pool);
  }

  get isEmpty(): boolean {
    return this.blocks.length === 0;
  }

  /** Discards what it holds. The next packet that is added must be the one described here. */
  startAt(sequence: ExtendedSequence, timestamp: number): void {
    this.clear();
    this.keySequence = sequence;
    this.keyTimestamp = this.latestTimestamp = timestamp;
    this.frames = 1;
    this.addBlock();
  }

  add(packet: RtpPacket, sequence: ExtendedSequence, picture: number): void {
    if (this.isEmpty || sequence < this.keySequence) return;
    const length = packet.payloadEnd - packet.start;
    if (this.end + 2 * PACKET + length > BLOCK_BYTES && !this.addBlock()) return;
    const block = this.blocks[this.blocks.length - 1] as Memory;
    const { end: at } = this;
    block.view.setUint16(at + LENGTH, length);
    block.view.setFloat64(at + SEQUENCE, sequence);
    block.view.setFloat64(at + PICTURE, picture);
    this.end = block.put(at + PACKET, packet.memory, packet.start, packet.payloadEnd);
    // The padding was left out, so its bit is cleared.
    block.view.setUint8(at + PACKET, block.view.getUint8(at + PACKET) & ~0x20);
    block.view.setUint16(this.end + LENGTH, 0);
    this.bytes += length;
    if (packet.payloadLength === 0 || timestampDistance(packet.timestamp, this.latestTimestamp) <= 0) return;
    this.latestTimestamp = packet.timestamp;
    this.frames++;
  }

  /**
   * Fills the packet, number and picture id of `media`, and moves the cursor on. Returns false at the end.
   */
  read(cursor: Cursor, media: ParsedPacket): boolean {
    if (this.blocks[cursor.block]?.view.getUint16(cursor.at + LENGTH) === 0) {
      cursor.block++;
      cursor.at = 0;
    }
    const block = this.blocks[cursor.block];
    if (!block) return false;
    media.sequence = block.view.getFloat64(cursor.at + SEQUENCE);
    media.picture = block.view.getFloat64(cursor.at + PICTURE);
    found.memory = block;
    found.start = cursor.at + PACKET;
    found.end = cursor.at = found.start + block.view.getUint16(cursor.at + LENGTH);
    return media.packet.read(found);
  }

  clear(): void {
    if (this.isEmpty) return;
    this.pool.used -= this.blocks.length;
    this.meter.series(HELD).value -= BLOCK_BYTES * this.blocks.length;
    this.pool.free.push(...this.blocks.splice(0));
    this.bytes = 0;
  }

  private addBlock(): boolean {
    const { blocks, pool } = this;
    if (blocks.length === MAX_BLOCKS.stream || pool.used === MAX_BLOCKS.worker) {
      this.clear();
      return false;
    }
    blocks.push(pool.free.pop() ?? new Memory(Buffer.allocUnsafeSlow(BLOCK_BYTES)));
    pool.used++;
    this.meter.series(HELD).value += BLOCK_BYTES;
    this.end = 0;
    return true;
  }
}
