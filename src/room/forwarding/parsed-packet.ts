import type { ExtendedSequence } from '../../wire/numbers.ts';
import { VideoHeader } from '../../wire/payload/video-header.ts';
import { RtpPacket } from '../../wire/rtp.ts';
import type { Rendition } from '../transcoding/rendition.ts';

/**
 * A packet and what has been parsed from it, once for all its routes. One instance is reused for every
 * packet.
 */
export class ParsedPacket {
  packet = new RtpPacket();
  /** The encoding that the packet belongs to, if it is transcoded. */
  rendition: Rendition | undefined;
  sequence: ExtendedSequence = 0;
  /** Whether it is its stream's newest, and not a late or repaired one. */
  fresh = false;
  /** Whether it is the first to arrive of a new frame. */
  newFrame = false;
  /** When it was sampled, on Weir's clock. */
  time = 0;
  /** For audio, its fields are all cleared. */
  readonly video = new VideoHeader();
  /** The picture id, with its wraps counted. */
  picture = 0;
}
