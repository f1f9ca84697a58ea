import { MAX_DATAGRAM } from './datagram.ts';

const LENGTH_BYTES = 2;

/** Puts a packet's length before it, for a TCP connection (RFC 4571 §2). */
export function frame(packet: Uint8Array): Buffer {
  const framed = Buffer.allocUnsafe(LENGTH_BYTES + packet.length);
  framed.writeUInt16BE(packet.length);
  framed.set(packet, LENGTH_BYTES);
  return framed;
}

/**
 * Splits the bytes of a TCP connection into packets (RFC 4571 §2). It keeps at most one unfinished packet.
 */
export class Deframer {
  private rest: Buffer = Buffer.alloc(0);

  /** Returns the packets that `chunk` completes, or undefined once a length is over `MAX_DATAGRAM`. */
  push(chunk: Buffer): Buffer[] | undefined {
    const bytes = this.rest.length > 0 ? Buffer.concat([this.rest, chunk]) : chunk;
    const packets: Buffer[] = [];
    let at = 0;
    while (at + LENGTH_BYTES <= bytes.length) {
      const length = bytes.readUInt16BE(at);
      if (length > MAX_DATAGRAM) return undefined;
      if (at + LENGTH_BYTES + length > bytes.length) break;
      // A packet of no length is allowed, and means nothing.
      if (length > 0) packets.push(bytes.subarray(at + LENGTH_BYTES, at + LENGTH_BYTES + length));
      at += LENGTH_BYTES + length;
    }
    this.rest = Buffer.from(bytes.subarray(at));
    return packets;
  }
}
