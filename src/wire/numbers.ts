/**
 * RTP's wrapping numbers. The optional `unit` lets a plain number stand for any of them,
 * while the compiler refuses one kind where another is expected.
 */

/** Unsigned, 32 bits. */
export type Ssrc = number & { readonly unit?: 'ssrc' };
/** A sequence number as it is on the wire: 16 bits. */
export type Sequence = number & { readonly unit?: 'sequence' };
/** A sequence number with its wraps counted. Negative for a packet from before the first wrap seen. */
export type ExtendedSequence = number & { readonly unit?: 'extended-sequence' };

/** How far `a` is ahead of `b`, from -32768 to 32767. */
export function sequenceDistance(a: number, b: number): number {
  return ((a - b) << 16) >> 16;
}

/** A stream's first number, which has no wraps behind it. */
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
