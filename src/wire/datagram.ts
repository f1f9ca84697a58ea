/** The two ECN bits of the IP header (RFC 3168 §5). */
export const NOT_ECT = 0;
export const ECT1 = 1;
export const ECT0 = 2;
export const CE = 3;
export type Ecn = typeof NOT_ECT | typeof ECT1 | typeof ECT0 | typeof CE;

/** The largest UDP payload that Weir accepts. Anything longer is a counted drop. */
export const MAX_DATAGRAM = 2048;

/** Up to this many bytes, a loop is quicker than a call into the runtime. */
const SHORT_COPY = 128;

/** Bytes, with the two views of them that packet code needs. */
export class Memory {
  readonly view: DataView;

  constructor(readonly bytes: Buffer) {
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  }

  /**
   * Copies `from[start, end)` to `at`, which is not inside that range, returning the offset after it. It
   * allocates nothing.
   */
  put(at: number, from: Memory, start: number, end: number): number {
    if (from === this && end - start > SHORT_COPY) {
      this.bytes.copyWithin(at, start, end);
      return at + end - start;
    }
    // `Buffer.copy` and `set` would each make a view of the range first.
    for (; start + 4 <= end; start += 4, at += 4)
      this.view.setInt32(at, from.view.getInt32(start, true), true);
    for (; start < end; start++, at++) this.view.setUint8(at, from.view.getUint8(start));
    return at;
  }
}

/**
 * A received UDP payload, lying at `memory[start, end)`. It is reused, and valid only during the call that it
 * is passed to. Once a packet has been forwarded its payload must not be changed, as queued copies refer to
 * it.
 */
export interface Datagram {
  memory: Memory;
  start: number;
  end: number;
  ecn: Ecn;
  /** When the kernel received it, on the timeline's clock. */
  arrival: number;
}
