import { timestampDistance } from '../../../wire/numbers.ts';
import { TOP_LAYER } from '../../../wire/payload/video-header.ts';
import type { ParsedPacket } from '../parsed-packet.ts';

const UNKNOWN = -1;
/** The sender has stopped a layer when so many pictures in a row end below it. */
const PICTURES_TO_STARVE = 3;

/**
 * The spatial layers of a scalable stream that one route sends. It remembers its last change, so that a late
 * or resent packet is treated as the rest of its picture was.
 *
 * Lower layers are sent only as far as the highest depends on them. Chromium decodes a picture only if it can
 * decode every frame that it has of it, so one lower frame that it has skipped would freeze the video.
 */
export class SpatialFilter {
  /** The highest layer being sent. */
  top = TOP_LAYER;
  /** These two say which layers have been left out since the last key frame, and so cannot be decoded. */
  private lacksHigher = false;
  private lacksLower = false;
  /** The highest layer that has been sent since the last key frame or change. */
  private reached = 0;
  /** How many pictures have ended below that, since the last packet that was sent. */
  private picturesMissed = 0;
  /** The timestamp of the first picture to which `top` applies; undefined if it applies to all. */
  private since: number | undefined;
  private previousTop = TOP_LAYER;
  private previousSince: number | undefined;

  /** Starts on a new source. */
  reset(top: number): void {
    this.top = top;
    this.since = undefined;
    this.startOver();
  }

  /** The lowest layer that the receiver can decode. */
  get lowest(): number {
    return this.lacksLower ? this.reached : 0;
  }

  /** Whether the receiver can decode up to another layer without a key frame. */
  canChange(top: number): boolean {
    return top > this.top ? !this.lacksHigher : top >= this.reached || !this.lacksLower;
  }

  /** Changes the highest layer, from the picture with this timestamp on. */
  change(top: number, timestamp: number): void {
    this.previousTop = this.top;
    this.previousSince = this.since;
    this.top = top;
    this.since = timestamp;
    this.reached = Math.min(this.reached, top);
  }

  /** Is called at each new picture. It forgets a change before timestamps can wrap around to it. */
  advance({ packet, video }: ParsedPacket): void {
    if (video.key) this.startOver();
    if (this.since !== undefined && Math.abs(timestampDistance(packet.timestamp, this.since)) > 2 ** 30)
      this.since = undefined;
  }

  passes({ packet, video }: ParsedPacket): boolean {
    return (
      video.spatial <= this.topAt(packet.timestamp) && !(video.standsAlone && video.spatial < this.reached)
    );
  }

  /** As `passes`, for a packet's first passage, which it takes note of. */
  admit(media: ParsedPacket): boolean {
    const { video, packet, fresh } = media;
    const passes = this.passes(media);
    if (passes && fresh) {
      this.reached = Math.max(this.reached, video.spatial);
      this.picturesMissed = 0;
    } else if (!passes && video.spatial >= this.reached) {
      this.lacksHigher = true;
    } else if (!passes && fresh) {
      this.lacksLower = true;
      if (packet.marker) this.picturesMissed++;
    }
    return passes;
  }

  /** Whether the sender has stopped the layer being sent, and only a key frame can start a lower one. */
  get isStarved(): boolean {
    return this.picturesMissed >= PICTURES_TO_STARVE;
  }

  /**
   * Whether the packet is the last that is sent of its picture, and so takes the marker bit (RFC 9628 §4.1).
   */
  endsPicture({ packet, video }: ParsedPacket): boolean {
    return video.endsFrame && video.spatial < TOP_LAYER && video.spatial === this.topAt(packet.timestamp);
  }

  private startOver(): void {
    this.lacksHigher = this.lacksLower = false;
    this.reached = this.picturesMissed = 0;
  }

  private topAt(timestamp: number): number {
    const { since, previousSince } = this;
    if (since === undefined || timestampDistance(timestamp, since) >= 0) return this.top;
    const isRemembered = previousSince === undefined || timestampDistance(timestamp, previousSince) >= 0;
    return isRemembered ? this.previousTop : UNKNOWN;
  }
}
