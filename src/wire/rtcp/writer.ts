import type { NtpTime } from '../ntp.ts';

export const PACKET_TYPE = {
  sr: 200,
  rr: 201,
  sdes: 202,
  bye: 203,
  app: 204,
  transportFeedback: 205,
  payloadFeedback: 206,
  xr: 207,
} as const;

/** The largest value of the five-bit count in an RTCP header. */
export const MAX_COUNT = 31;
export const MAX_TEXT = 0xff;

/**
 * A big-endian cursor. Numbers wrap to their field's width, as RTCP's counters do.
 * A writer without a target buffer writes nothing, and only adds up the length.
 */
export class Writer {
  length = 0;

  constructor(private readonly target?: Buffer) {}

  u8(value: number): this {
    if (this.target) this.target[this.length] = value;
    this.length++;
    return this;
  }

  u16(value: number): this {
    return this.u8(value >>> 8).u8(value);
  }

  u32(value: number): this {
    const { target, length: at } = this;
    if (target) {
      target[at] = value >>> 24;
      target[at + 1] = value >>> 16;
      target[at + 2] = value >>> 8;
      target[at + 3] = value;
    }
    this.length += 4;
    return this;
  }

  ntp(time: NtpTime): this {
    return this.u32(time.seconds).u32(time.fraction);
  }

  bytes(bytes: Uint8Array): this {
    this.target?.set(bytes, this.length);
    this.length += bytes.length;
    return this;
  }

  /** Writes a one-byte length and then the text, cut off at 255 bytes. */
  text(bytes: Uint8Array): this {
    const kept = bytes.length > MAX_TEXT ? bytes.subarray(0, MAX_TEXT) : bytes;
    return this.u8(kept.length).bytes(kept);
  }

  zeros(length: number): this {
    for (let left = length; left > 0; left--) this.u8(0);
    return this;
  }

  align(): this {
    return this.zeros(-this.length & 3);
  }

  packet(packetType: number, count: number, body: () => void): void {
    this.framed(0x80 | (count & MAX_COUNT), packetType, body);
  }

  /**
   * Writes two bytes, the body's length in 32-bit words, and the padded body. RTCP packets and XR blocks are
   * both framed in this way.
   */
  framed(first: number, second: number, body: () => void): void {
    const start = this.u32((first << 24) | ((second & 0xff) << 16)).length;
    body();
    this.align();
    const end = this.length;
    this.length = start - 2;
    this.u16((end - start) / 4).length = end;
  }
}

/** Splits `items` into groups of at most `size`. An empty list gives one empty group. */
export function inGroups<T>(items: T[], size: number): T[][] {
  if (items.length <= size) return [items];
  const groups = [items.slice(0, size)];
  for (let at = size; at < items.length; at += size) groups.push(items.slice(at, at + size));
  return groups;
}

/** How many items from `at` on, up to `limit`, equal the one at `at`. */
export function runLength<T>(items: readonly T[], at: number, limit: number): number {
  let length = 1;
  while (length < limit && at + length < items.length && items[at + length] === items[at]) length++;
  return length;
}

export function clamp(value: number, min: number, max: number): number {
  return Math.max(min, Math.min(max, value));
}
