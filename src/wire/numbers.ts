/**
 * Types and arithmetic for RTP's identifiers and wrapping counters. The `unit` field exists only for the
 * compiler: it accepts a plain number for any of these types, but refuses one type where another is expected.
 */

/** A synchronisation source identifier, as an unsigned 32-bit number. */
export type Ssrc = number & { readonly unit?: 'ssrc' };
/** A sequence number as it is on the wire: 16 bits. */
export type Sequence = number & { readonly unit?: 'sequence' };
/**
 * A sequence number plus 65536 for each time that it has wrapped. It is negative for a late packet that was
 * sent before a wrap that preceded the first packet received.
 */
export type ExtendedSequence = number & { readonly unit?: 'extended-sequence' };

/** How far `a` is ahead of `b`, from -32768 to 32767. */
export function sequenceDistance(a: number, b: number): number {
  return ((a - b) << 16) >> 16;
}

/** Extends the sequence number of a stream's first packet, whose count of wraps is zero. */
export function firstExtended(sequence: Sequence): ExtendedSequence {
  return sequence & 0xffff;
}

/** The extended number nearest to `near` whose low 16 bits are those of `sequence`. */
export function extendSequence(sequence: number, near: ExtendedSequence): ExtendedSequence {
  return near + sequenceDistance(sequence, near);
}

/** How far RTP timestamp `a` is ahead of `b`, as a signed 32-bit number. */
export function timestampDistance(a: number, b: number): number {
  return (a - b) | 0;
}
