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

/** The most that the header's five-bit count can say. */
export const MAX_COUNT = 31;

/**
 * A big-endian cursor. Numbers wrap to their field's width, as RTCP's counters do.
 * Without a target it only measures, so a packet's size can never disagree with its bytes.
 */
export class Writer {
  length = 0;

  /** `target` must be zeroed. */
  constructor(private readonly target?: Buffer) {}

  u8(value: number): this {
    this.target?.writeUInt8(value & 0xff, this.length);
    return this.zeros(1);
  }

  u16(value: number): this {
    this.target?.writeUInt16BE(value & 0xffff, this.length);
    return this.zeros(2);
  }

  u32(value: number): this {
    this.target?.writeUInt32BE(value >>> 0, this.length);
    return this.zeros(4);
  }

  ntp(time: NtpTime): this {
    return this.u32(time.seconds).u32(time.fraction);
  }

  bytes(bytes: Uint8Array): this {
    this.target?.set(bytes, this.length);
    return this.zeros(bytes.length);
  }

  /** Text after its one-byte length; cut off at 255 bytes. */
  text(bytes: Uint8Array): this {
    const kept = bytes.subarray(0, 0xff);
    return this.u8(kept.length).bytes(kept);
  }

  zeros(length: number): this {
    this.length += length;
    return this;
  }

  align(): this {
    return this.zeros(-this.length & 3);
  }

  packet(packetType: number, count: number, body: () => void): void {
    this.framed(0x80 | (count & MAX_COUNT), packetType, body);
  }

  /** Two bytes, a length in words, and a padded body: the frame of both packets and XR blocks. */
  framed(first: number, second: number, body: () => void): void {
    const start = this.u8(first).u8(second).zeros(2).length;
    body();
    this.align();
    this.target?.writeUInt16BE((this.length - start) / 4, start - 2);
  }
}

/** `items` in groups of at most `size`; one empty group if there are none. */
export function inGroups<T>(items: readonly T[], size: number): T[][] {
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
