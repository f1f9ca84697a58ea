import type { NtpTime } from '../ntp.ts';

/**
 * How many run-length coded entries one datagram may expand to. Two bytes can stand for
 * 16,383 of them, so without a limit a single datagram could ask for millions.
 */
export const MAX_EXPANSION = 32_768;

/**
 * The error that a failed check throws. It is made once, because capturing a stack for each bad packet would
 * let a peer waste CPU.
 */
const MALFORMED = new Error('malformed RTCP');

/** Abandons the packet or XR block that is being read, unless `condition` holds. */
export function check(condition: boolean): asserts condition {
  if (!condition) throw MALFORMED;
}

/**
 * The state that all readers of one datagram share: its count of malformed parts, and its expansion so far.
 */
export class ParseState {
  malformed = 0;
  private expansion = 0;

  /** Returns the result of `read`. If `read` fails a {@link check}, counts that and returns undefined. */
  attempt<T>(read: () => T): T | undefined {
    try {
      return read();
    } catch (error) {
      if (error !== MALFORMED) throw error;
      this.malformed++;
      return undefined;
    }
  }

  /** Counts `entries` against the datagram's {@link MAX_EXPANSION}, and fails a check if they exceed it. */
  expand(entries: number): void {
    check(this.expansion + entries <= MAX_EXPANSION);
    this.expansion += entries;
  }
}

/** A big-endian cursor over `source[at, end)`. Reading past the end fails a {@link check}. */
export class Reader {
  constructor(
    readonly source: Buffer,
    private at: number,
    private readonly end: number,
    readonly state: ParseState,
  ) {}

  get remaining(): number {
    return this.end - this.at;
  }

  u8(): number {
    return this.source[this.skip(1)] as number;
  }

  u16(): number {
    return (this.u8() << 8) | this.u8();
  }

  u32(): number {
    const { source } = this;
    const at = this.skip(4);
    const high = ((source[at] as number) << 24) | ((source[at + 1] as number) << 16);
    return (high | ((source[at + 2] as number) << 8) | (source[at + 3] as number)) >>> 0;
  }

  ntp(): NtpTime {
    return { seconds: this.u32(), fraction: this.u32() };
  }

  /** Reads `length` bytes into a new buffer, because the next batch of datagrams overwrites the source. */
  bytes(length = this.remaining): Buffer {
    const start = this.skip(length);
    const copy = Buffer.allocUnsafe(length);
    for (let index = 0; index < length; index++) copy[index] = this.source[start + index] as number;
    return copy;
  }

  /** Returns a reader for the next `length` bytes, and moves this reader past them. */
  section(length: number): Reader {
    return new Reader(this.source, this.skip(length), this.at, this.state);
  }

  /** Consumes the next 32 bits if they equal `word`, and returns whether they did. */
  accept(word: number): boolean {
    const found = this.remaining >= 4 && this.source.readUInt32BE(this.at) === word;
    if (found) this.skip(4);
    return found;
  }

  times<T>(count: number, read: () => T): T[] {
    const items: T[] = [];
    while (items.length < count) items.push(read());
    return items;
  }

  untilEnd<T>(read: () => T): T[] {
    const items: T[] = [];
    while (this.remaining > 0) items.push(read());
    return items;
  }

  /** Skips to a 32-bit boundary, or to the end if padding has been cut off. */
  align(): void {
    this.skip(Math.min(-this.at & 3, this.remaining));
  }

  /** Moves past `length` bytes, and returns the offset of the first of them. */
  skip(length: number): number {
    check(length <= this.remaining);
    this.at += length;
    return this.at - length;
  }
}
