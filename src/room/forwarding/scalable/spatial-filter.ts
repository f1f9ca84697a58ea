import { timestampDistance } from '../../../wire/numbers.ts';
import { TOP_LAYER } from '../../../wire/payload/video-header.ts';
import type { ParsedPacket } from '../parsed-packet.ts';

const UNKNOWN = -1;

/**
 * The spatial layers of a scalable stream that one route sends. It remembers its last change, so that a late
 * or resent packet is treated as the rest of its picture was.
 */
export class SpatialFilter {
  /** The highest layer being sent. */
  top = TOP_LAYER;
  /** Whether a layer has been left out since the last key frame, so that the receiver cannot decode it. */
  hasDropped = false;
  /** The timestamp of the first picture to which `top` applies; undefined if it applies to all. */
  private since: number | undefined;
  private previousTop = TOP_LAYER;
  private previousSince: number | undefined;

  /** Starts on a new source. */
  reset(top: number): void {
    this.top = top;
    this.hasDropped = false;
    this.since = undefined;
  }

  /** Changes the highest layer, from the picture with this timestamp on. */
  change(top: number, timestamp: number): void {
    this.previousTop = this.top;
    this.previousSince = this.since;
    this.top = top;
    this.since = timestamp;
  }

  /** Is called at each new picture. It forgets a change before timestamps can wrap around to it. */
  advance({ packet, video }: ParsedPacket): void {
    if (video.key) this.hasDropped = false;
    if (this.since !== undefined && Math.abs(timestampDistance(packet.timestamp, this.since)) > 2 ** 30)
      this.since = undefined;
  }

  passes({ packet, video }: ParsedPacket): boolean {
    return video.spatial <= this.topAt(packet.timestamp);
  }

  /**
   * Whether the packet is the last that is sent of its picture, and so takes the marker bit (RFC 9628 §4.1).
   */
  endsPicture({ packet, video }: ParsedPacket): boolean {
    return video.endsFrame && video.spatial < TOP_LAYER && video.spatial === this.topAt(packet.timestamp);
  }

  private topAt(timestamp: number): number {
    const { since, previousSince } = this;
    if (since === undefined || timestampDistance(timestamp, since) >= 0) return this.top;
    const isRemembered = previousSince === undefined || timestampDistance(timestamp, previousSince) >= 0;
    return isRemembered ? this.previousTop : UNKNOWN;
  }
}
