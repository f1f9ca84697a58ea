import type { ExtendedSequence } from '../../wire/numbers.ts';
import { VideoHeader } from '../../wire/payload/video-header.ts';
import { RtpPacket } from '../../wire/rtp.ts';
import type { Rendition } from '../transcoding/rendition.ts';

/** A packet, with what is worked out about it once for all its routes. Reused for every packet. */
export class Media {
  packet = new RtpPacket();
  /** What made it, if it is transcoded. */
  rendition: Rendition | undefined;
  sequence: ExtendedSequence = 0;
  /** Whether it is its stream's newest, and not a late or repaired one. */
  fresh = false;
  /** Whether it is the first to arrive of a new frame. */
  newFrame = false;
  /** When it was sampled, on Weir's clock. */
  time = 0;
  /** Clear for audio. */
  readonly video = new VideoHeader();
  /** The picture id, with its wraps counted. */
  picture = 0;
}
