import type { ExtendedSequence } from '../../wire/numbers.ts';
import { VideoHeader } from '../../wire/payload/video-header.ts';
import { RtpPacket } from '../../wire/rtp.ts';
import type { Rendition } from '../transcoding/rendition.ts';
import type { Retiming } from './key-frames/retiming.ts';

/** What a route must remember of the replay that started it, to write any of its packets again. */
export interface ReplayRecord {
  /** The number of the key frame's first packet. Those before it are lent to parameter sets. */
  readonly keySequence: ExtendedSequence;
  readonly retiming: Retiming | undefined;
  /** Fills the packet of `media` with the parameter set that was lent this number. */
  findLead(sequence: ExtendedSequence, media: ParsedPacket): boolean;
}

/**
 * A packet and what has been parsed from it, once for all its routes. One instance is reused for every
 * packet.
 */
export class ParsedPacket {
  packet = new RtpPacket();
  /** The encoding that the packet belongs to, if it is transcoded. */
  rendition: Rendition | undefined;
  /** Set if the packet comes from a key-frame history. */
  replay: ReplayRecord | undefined;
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
