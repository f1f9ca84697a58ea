import { MAX_DATAGRAM, Memory } from '../../wire/datagram.ts';
import type { Address } from './address.ts';
import { BlockPool } from './block-pool.ts';
import { Outgoing, RECEIVE_SLOTS, TRAILER_ROOM } from './descriptors.ts';
import { PacketStore } from './packet-store.ts';

/** The longest packet that may be written at the cursor: a received one whose headers have grown. */
const MAX_PACKET = MAX_DATAGRAM + 1024;
const MAX_PACKETS = 1024;
const SEND_START = RECEIVE_SLOTS * MAX_DATAGRAM;
const SEND_END = SEND_START + 512 * 1024;

/**
 * Assembles and sends the first `count` descriptors. It is done with the bytes when it returns, and queues
 * nothing.
 */
export type BatchSender = (bytes: Buffer, descriptors: Int32Array, count: number) => void;

/**
 * A worker's packet memory and its queue of outgoing packets. The memory is one buffer, so that a copy within
 * it allocates nothing. It has four regions: the receive slots, the queued packets, the {@link PacketStore}
 * and the {@link BlockPool}.
 *
 * A forwarded packet is queued as a head, written at the cursor, and a body, which stays in its receive slot
 * until the batch is sent. So the outbox is flushed before the slots are filled again.
 */
export class Outbox {
  readonly memory: Memory;
  /**
   * Where the next packet is written. `MAX_DATAGRAM` bytes, and room for headers to grow, are always free
   * here.
   */
  cursor = SEND_START;
  /** Packets committed so far, modulo 2^30. */
  committed = 0;
  /** Packets committed since the last flush. */
  queued = 0;
  readonly descriptors = new Int32Array(MAX_PACKETS * Outgoing.WORDS);
  readonly store: PacketStore;
  readonly blocks: BlockPool;

  /** The store and the pool each have `storeBytes`. The system backs their pages only once they are written. */
  constructor(
    storeBytes: number,
    private readonly sender: BatchSender,
  ) {
    this.memory = new Memory(Buffer.alloc(SEND_END + 2 * storeBytes));
    this.store = new PacketStore(this.memory, SEND_END, storeBytes);
    this.blocks = new BlockPool(this.memory, SEND_END + storeBytes, SEND_END + 2 * storeBytes);
  }

  /** Whether bytes at `offset` of `memory` lie in a receive slot, and so can be a packet's body. */
  canRefer(memory: Memory, offset: number): boolean {
    return memory === this.memory && offset < SEND_START;
  }

  /**
   * Writes a body into its place in the packet at the cursor now, for a caller that needs the packet whole.
   */
  inlineBody(length: number, body: number, bodyLength: number): void {
    this.memory.put(this.cursor + length - bodyLength, this.memory, body, body + bodyLength);
  }

  /**
   * Queues the packet at the cursor, of which the last `bodyLength` bytes are still at `body`. Unless
   * `context` is
   * -1, the packet is protected under that SRTP context with a 48-bit `index`. Unless `trailer` is -1, that byte follows.
   */
  commit(
    socket: number,
    to: Address,
    length: number,
    tos: number,
    trailer = -1,
    context = -1,
    index = 0,
    body = 0,
    bodyLength = 0,
  ): void {
    if (!(length >= 0 && length <= MAX_PACKET)) throw new RangeError(`Cannot queue ${length} bytes`);
    const { descriptors } = this;
    const at = this.queued++ * Outgoing.WORDS;
    descriptors[at + Outgoing.SOCKET] = to.connection === 0 ? socket : -to.connection;
    descriptors[at + Outgoing.TOS] = tos;
    to.write(descriptors, at + Outgoing.ADDRESS);
    descriptors[at + Outgoing.OFFSET] = this.cursor;
    descriptors[at + Outgoing.LENGTH] = length;
    descriptors[at + Outgoing.CONTEXT] = context;
    descriptors[at + Outgoing.INDEX_HIGH] = index / 0x10000;
    descriptors[at + Outgoing.INDEX_LOW] = index & 0xffff;
    descriptors[at + Outgoing.TRAILER] = trailer;
    descriptors[at + Outgoing.BODY_OFFSET] = body;
    descriptors[at + Outgoing.BODY_LENGTH] = bodyLength;
    this.committed = (this.committed + 1) & 0x3fffffff;
    this.cursor += (length + TRAILER_ROOM + 15) & ~15;
    if (this.queued === MAX_PACKETS || this.cursor + MAX_PACKET + TRAILER_ROOM > SEND_END) this.flush();
  }

  /** Queues a copy of `bytes` in the clear, for packets that are not built in place. */
  send(socket: number, to: Address, bytes: Uint8Array, tos: number, trailer = -1): void {
    if (bytes.length <= MAX_PACKET) this.memory.bytes.set(bytes, this.cursor);
    this.commit(socket, to, bytes.length, tos, trailer);
  }

  /** Sends what is queued. This moves the cursor, so never call it with a packet half written. */
  flush(): void {
    const { queued } = this;
    if (queued === 0) return;
    // The queue is emptied first, so that a batch whose assembly throws is not assembled twice.
    this.queued = 0;
    this.cursor = SEND_START;
    this.sender(this.memory.bytes, this.descriptors, queued);
  }
}
