import { Memory } from '../../wire/datagram.ts';
import type { Address } from '../udp/address.ts';

const FILE_HEADER = 24;
const RECORD_HEADER = 16;
const UDP_HEADER = 8;
const MAGIC_MICROSECONDS = 0xa1b2_c3d4;
const VERSION_2_4 = 0x0002_0004;
const SNAP_LENGTH = 0xffff;
/** The pcap link type whose packets begin with an IPv4 or IPv6 header. */
const LINKTYPE_RAW = 101;
const UDP = 17;
const HOP_LIMIT = 64;

/** A UDP datagram, with the fields of its IP header. */
export interface Frame {
  /** Milliseconds since the Unix epoch. */
  time: number;
  from: Address;
  to: Address;
  tos: number;
  memory: Memory;
  start: number;
  end: number;
}

/**
 * A pcap file of fixed capacity, in network byte order (draft-ietf-opsawg-pcap). Adding a frame allocates
 * nothing.
 */
export class PcapFile {
  private readonly memory: Memory;
  private readonly words = new Int32Array(5);
  private length = FILE_HEADER;
  private taken = 0;

  constructor(capacity: number) {
    // The kernel commits these pages only as they are written, so a large capacity costs little.
    this.memory = new Memory(Buffer.alloc(capacity));
    for (const [index, word] of [MAGIC_MICROSECONDS, VERSION_2_4, 0, 0, SNAP_LENGTH, LINKTYPE_RAW].entries())
      this.memory.view.setUint32(4 * index, word);
  }

  /** Returns false, and adds nothing, if the frame does not fit. */
  add(frame: Frame): boolean {
    const { bytes, view } = this.memory;
    const isIpv4 = frame.from.family === 4 && frame.to.family === 4;
    const ip = this.length + RECORD_HEADER;
    const udp = ip + (isIpv4 ? 20 : 40);
    const end = udp + UDP_HEADER + frame.end - frame.start;
    if (end > bytes.length) return false;

    view.setUint32(ip - 16, frame.time / 1000);
    view.setUint32(ip - 12, (frame.time % 1000) * 1000);
    view.setUint32(ip - 8, end - ip);
    view.setUint32(ip - 4, end - ip);

    const addresses = ip + (isIpv4 ? 12 : 8);
    this.putAddress(this.putAddress(addresses, frame.from, isIpv4), frame.to, isIpv4);
    if (isIpv4) {
      view.setUint32(ip, (4 << 28) | (5 << 24) | (frame.tos << 16) | (end - ip));
      view.setUint16(ip + 8, (HOP_LIMIT << 8) | UDP);
      view.setUint16(ip + 10, this.checksum(ip, udp, 0));
    } else {
      view.setUint32(ip, (6 << 28) | (frame.tos << 20));
      view.setUint16(ip + 4, end - udp);
      view.setUint16(ip + 6, (UDP << 8) | HOP_LIMIT);
    }

    view.setUint16(udp, frame.from.port);
    view.setUint16(udp + 2, frame.to.port);
    view.setUint16(udp + 4, end - udp);
    this.memory.put(udp + UDP_HEADER, frame.memory, frame.start, frame.end);
    // The addresses lie just before the UDP header, so the rest of the pseudo-header is two numbers
    // (RFC 768).
    view.setUint16(udp + 6, this.checksum(addresses, end, UDP + end - udp) || 0xffff);
    this.length = end;
    return true;
  }

  /** Returns a copy of the bytes that were added since the last call. */
  take(): Uint8Array {
    const fresh = new Uint8Array(this.memory.bytes.subarray(this.taken, this.length));
    this.taken = this.length;
    return fresh;
  }

  private putAddress(at: number, address: Address, isIpv4: boolean): number {
    address.write(this.words, 0);
    for (let word = isIpv4 ? 3 : 0; word < 4; word++, at += 4)
      this.memory.view.setInt32(at, this.words[word] as number);
    return at;
  }

  /** Computes the Internet checksum (RFC 1071) of a range of the file, starting from `sum`. */
  private checksum(start: number, end: number, sum: number): number {
    const { view } = this.memory;
    for (; start + 1 < end; start += 2) sum += view.getUint16(start);
    if (start < end) sum += view.getUint8(start) << 8;
    while (sum > 0xffff) sum = (sum & 0xffff) + (sum >>> 16);
    return ~sum & 0xffff;
  }
}
