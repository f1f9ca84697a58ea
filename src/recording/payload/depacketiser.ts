import type { TrackHeader } from '../matroska/muxer.ts';

/** One encoded frame, in the form that Matroska stores. */
export interface Frame {
  data: Buffer;
  /** Present if a decoder can start at this frame. */
  header?: TrackHeader;
  /** In ms. Only audio has one. */
  duration?: number;
}

/**
 * Joins the payloads that share one RTP timestamp, none of which is empty. Returns `'none'` if they hold
 * nothing to play, and `'broken'` if they are malformed or lack the frame's beginning. `followsGap` says
 * that the frame before them is not in the file.
 */
export type Depacketiser = (payloads: readonly Buffer[], followsGap: boolean) => Frame | 'none' | 'broken';
