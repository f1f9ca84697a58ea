import { isIP } from 'node:net';

/** The third word of an IPv4-mapped IPv6 address (RFC 4291 §2.5.5.2). */
const MAPPED = 0xffff;
export const UNKNOWN_SOCKET = -1;

/**
 * An IP address and port as five integers, so that the packet path compares and hashes them without strings.
 * IPv4 is held in its IPv4-mapped form. A handler's `source` is reused: keep a `clone()` of it.
 */
export class Address {
  private a = 0;
  private b = 0;
  private c = 0;
  private d = 0;
  port = 0;
  /**
   * The number of the TCP connection to this address; 0 for UDP. Addresses that differ in it are not equal.
   */
  connection = 0;
  /** For the source of a datagram, the id of the socket that it came to, which `equals` ignores. */
  socket = UNKNOWN_SOCKET;

  /** Throws unless `ip` is an IPv4 or IPv6 literal. A zone is ignored. */
  static parse(ip: string, port: number): Address {
    if (!isIP(ip)) throw new TypeError(`${JSON.stringify(ip)} is not an IP address`);
    return Address.fromBytes(ip.includes(':') ? parseIpv6(ip) : Buffer.from(ip.split('.').map(Number)), port);
  }

  /** Makes an address from 4 or 16 bytes in network order. */
  static fromBytes(bytes: Uint8Array, port: number): Address {
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    const words =
      bytes.length === 4 ? [0, 0, MAPPED, view.getInt32(0)] : [0, 4, 8, 12].map((at) => view.getInt32(at));
    return new Address().read(Int32Array.of(...words, port), 0);
  }

  get family(): 4 | 6 {
    return this.a === 0 && this.b === 0 && this.c === MAPPED ? 4 : 6;
  }

  /** Dotted decimal, or the canonical IPv6 text of RFC 5952. */
  get ip(): string {
    const { d } = this;
    if (this.family === 4) return `${d >>> 24}.${(d >>> 16) & 0xff}.${(d >>> 8) & 0xff}.${d & 0xff}`;
    const groups = this.toBytes()
      .toString('hex')
      .replace(/(.{4})(?=.)/g, '$1:');
    return new URL(`udp://[${groups}]`).hostname.slice(1, -1);
  }

  /** A 30-bit integer, fit for a `Map` key. Different addresses may share one, so confirm with `equals`. */
  get hash(): number {
    return mix(mix(mix(mix(mix(0, this.a), this.b), this.c), this.d), this.port) >>> 2;
  }

  equals(other: Address): boolean {
    return this.port === other.port && this.connection === other.connection && this.sameHost(other);
  }

  sameHost(other: Address): boolean {
    return this.d === other.d && this.c === other.c && this.b === other.b && this.a === other.a;
  }

  /** Copies `other` into this address, without allocating. */
  assign(other: Address): this {
    this.a = other.a;
    this.b = other.b;
    this.c = other.c;
    this.d = other.d;
    this.port = other.port;
    this.connection = other.connection;
    this.socket = other.socket;
    return this;
  }

  clone(): Address {
    return new Address().assign(this);
  }

  /** Sets this address from a descriptor: four words of IP address, then the port. */
  read(words: Int32Array, at: number): this {
    this.a = words[at] as number;
    this.b = words[at + 1] as number;
    this.c = words[at + 2] as number;
    this.d = words[at + 3] as number;
    this.port = words[at + 4] as number;
    return this;
  }

  write(words: Int32Array, at: number): void {
    words[at] = this.a;
    words[at + 1] = this.b;
    words[at + 2] = this.c;
    words[at + 3] = this.d;
    words[at + 4] = this.port;
  }

  /** The IP address in network order: 4 bytes or 16. */
  toBytes(): Buffer {
    const bytes = Buffer.alloc(16);
    for (const [i, word] of [this.a, this.b, this.c, this.d].entries()) bytes.writeInt32BE(word, 4 * i);
    return this.family === 4 ? bytes.subarray(12) : bytes;
  }

  toString(): string {
    return this.family === 4 ? `${this.ip}:${this.port}` : `[${this.ip}]:${this.port}`;
  }
}

function mix(hash: number, word: number): number {
  const product = Math.imul(hash ^ word, 0x9e3779b1);
  return product ^ (product >>> 15);
}

function parseIpv6(ip: string): Buffer {
  // The URL parser leaves only hex groups and at most one "::".
  const text = new URL(`udp://[${ip.replace(/%.*/, '')}]`).hostname.slice(1, -1);
  const [head = '', tail = ''] = text.split('::').map((part) =>
    part
      .split(':')
      .map((group) => group.padStart(4, '0'))
      .join(''),
  );
  return Buffer.from(head.padEnd(32 - tail.length, '0') + tail, 'hex');
}
