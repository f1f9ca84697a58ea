import { MAX_DATAGRAM, Memory } from '../../wire/datagram.ts';
import type { PacketWriter } from '../transport.ts';
import type { Address } from './address.ts';

/** The words of an outgoing packet's descriptor. src/native/descriptors.h mirrors them. */
export const Outgoing = {
  SOCKET: 0,
  TOS: 1,
  /** Five words, for `Address.read`. */
  ADDRESS: 2,
  OFFSET: 7,
  /** Zero for a packet that is not to be sent after all. */
  LENGTH: 8,
  /** The SRTP context, or -1 for a packet that leaves as it is. */
  CONTEXT: 9,
  /** The upper 32 bits of the 48-bit packet index; for RTP, the rollover counter. */
  INDEX_HIGH: 10,
  /** Its lower 16 bits. */
  INDEX_LOW: 11,
  /** A byte to append after sealing, or -1. */
  TRAILER: 12,
  WORDS: 13,
} as const;

/** Bytes kept free after each queued packet, for the SRTCP index, the tag and the trailer. */
export const TRAILER_ROOM = 32;

/** Datagrams in one received batch. Each has `MAX_DATAGRAM` bytes, from the start of the memory. */
export const RECEIVE_SLOTS = 128;

/** The longest packet that may be written at the cursor: one received, with headers grown. */
const MAX_PACKET = MAX_DATAGRAM + 1024;
const MAX_PACKETS = 1024;
const SEND_START = RECEIVE_SLOTS * MAX_DATAGRAM;
const SEND_END = SEND_START + 512 * 1024;

/** Is handed the first `count` descriptors of a batch. */
export type BatchHandler = (bytes: Buffer, descriptors: Int32Array, count: number) => void;

/**
 * A worker's packet memory and its queue of outgoing packets. The memory has three regions: received
 * datagrams, queued packets, and a spare one. Being one buffer, a copy between them allocates nothing.
 */
export class Outbox implements PacketWriter {
  readonly memory: Memory;
  /** The system backs these pages only once they are written. */
  readonly spare: { readonly start: number; readonly end: number };
  cursor = SEND_START;
  /** Packets committed so far, modulo 2^30. */
  committed = 0;
  /** Runs before the sink on a batch with a `CONTEXT` in it: encrypts those in place and updates `LENGTH`. */
  seal: BatchHandler | undefined;

  private readonly descriptors = new Int32Array(MAX_PACKETS * Outgoing.WORDS);
  private count = 0;
  private hasSecrets = false;
  private hasTrailers = false;

  /** `sink` sends a batch. It must be done with the bytes when it returns, and must not commit. */
  constructor(
    spareBytes: number,
    private readonly sink: BatchHandler,
  ) {
    this.memory = new Memory(Buffer.alloc(SEND_END + spareBytes));
    this.spare = { start: SEND_END, end: SEND_END + spareBytes };
  }

  get queued(): number {
    return this.count;
  }

  /** Queues the `length` bytes at the cursor, followed by the byte `trailer` unless it is -1. */
  commit(socket: number, to: Address, length: number, tos: number, trailer = -1): void {
    this.commitSealed(socket, to, length, tos, trailer, -1, 0);
  }

  /** As `commit`, for a packet that `seal` is to protect under `context`, with a 48-bit `index`. */
  commitSealed(
    socket: number,
    to: Address,
    length: number,
    tos: number,
    trailer: number,
    context: number,
    index: number,
  ): void {
    if (!(length >= 0 && length <= MAX_PACKET)) throw new RangeError(`Cannot queue ${length} bytes`);
    const { descriptors } = this;
    const at = this.count++ * Outgoing.WORDS;
    descriptors[at + Outgoing.SOCKET] = socket;
    descriptors[at + Outgoing.OFFSET] = this.cursor;
    descriptors[at + Outgoing.LENGTH] = length;
    descriptors[at + Outgoing.TOS] = tos;
    to.write(descriptors, at + Outgoing.ADDRESS);
    descriptors[at + Outgoing.CONTEXT] = context;
    descriptors[at + Outgoing.TRAILER] = trailer;
    if (trailer >= 0) this.hasTrailers = true;
    if (context >= 0) {
      descriptors[at + Outgoing.INDEX_HIGH] = index / 0x10000;
      descriptors[at + Outgoing.INDEX_LOW] = index & 0xffff;
      this.hasSecrets = true;
    }
    this.committed = (this.committed + 1) & 0x3fffffff;
    this.cursor += (length + TRAILER_ROOM + 15) & ~15;
    if (this.count === MAX_PACKETS || this.cursor + MAX_PACKET + TRAILER_ROOM > SEND_END) this.flush();
  }

  /** Queues a copy of `bytes`, for packets that are not built in place. */
  send(socket: number, to: Address, bytes: Uint8Array, tos: number, trailer = -1): void {
    if (bytes.length <= MAX_PACKET) this.memory.bytes.set(bytes, this.cursor);
    this.commit(socket, to, bytes.length, tos, trailer);
  }

  /** Seals and sends what is queued. This moves the cursor, so never call it with a packet half written. */
  flush(): void {
    const { count, hasSecrets, hasTrailers } = this;
    if (count === 0) return;
    // Emptied first: if sealing throws, the batch must not leave later in the clear.
    this.count = 0;
    this.cursor = SEND_START;
    this.hasSecrets = this.hasTrailers = false;
    if (hasSecrets) {
      if (!this.seal) throw new Error('Packets await encryption, but the outbox has no cipher');
      this.seal(this.memory.bytes, this.descriptors, count);
    }
    if (hasTrailers) this.appendTrailers(count);
    this.sink(this.memory.bytes, this.descriptors, count);
  }

  private appendTrailers(count: number): void {
    const { descriptors } = this;
    for (let at = 0; at < count * Outgoing.WORDS; at += Outgoing.WORDS) {
      const trailer = descriptors[at + Outgoing.TRAILER] as number;
      const length = descriptors[at + Outgoing.LENGTH] as number;
      if (trailer < 0 || length === 0) continue;
      this.memory.bytes[(descriptors[at + Outgoing.OFFSET] as number) + length] = trailer;
      descriptors[at + Outgoing.LENGTH] = length + 1;
    }
  }
}
