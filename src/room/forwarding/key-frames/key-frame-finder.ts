import type { Format } from '../../../leg/description.ts';
import type { ReceiveStream } from '../../../leg/receive/receive-stream.ts';
import type { ExtendedSequence } from '../../../wire/numbers.ts';
import { readVideoHeader } from '../../../wire/payload/video.ts';
import type { VideoHeader } from '../../../wire/payload/video-header.ts';
import { markPredicted } from '../../../wire/payload/vp9.ts';
import type { RtpPacket } from '../../../wire/rtp.ts';
import { ParameterSets } from './parameter-sets.ts';

const NO_PACKETS: readonly RtpPacket[] = [];

/** The video source that a `KeyFrameFinder` works for. */
export interface FinderSource {
  readonly stream: ReceiveStream;
  readHeader(video: VideoHeader, codec: string, packet: RtpPacket, fresh: boolean): void;
  /** A key frame starts at this packet, which is about to be forwarded. `pixels` is 0 if it states no size. */
  onKeyFrame(packet: RtpPacket, pixels: number): void;
  /** Forwards a packet, whose header has been read. */
  forward(packet: RtpPacket, format: Format, sequence: ExtendedSequence, fresh: boolean): void;
  readonly lateStart?: {
    keepLateKey(
      key: RtpPacket,
      sequence: ExtendedSequence,
      lead: readonly RtpPacket[],
      isFirst: boolean,
    ): void;
  };
}

/** Finds the packets of a video stream at which a decoder can start, and gives them their parameter sets. */
export class KeyFrameFinder {
  readonly sets: ParameterSets;
  /** Whether a key frame has come whole, which for H.264 and H.265 is with its parameter sets. */
  hadWholeKey = false;

  /** Each packet's header is read into `video`. */
  constructor(
    private readonly source: FinderSource,
    private readonly video: VideoHeader,
  ) {
    this.sets = new ParameterSets(source.stream);
  }

  /** `received` is the packet's own number, which inserted parameter sets may have displaced. */
  accept(packet: RtpPacket, format: Format, received: ExtendedSequence, fresh: boolean): void {
    const { source, sets, video } = this;
    let sequence = sets.renumber(received);
    source.readHeader(video, format.codec, packet, fresh);
    if (video.lacksPredictedBit) markPredicted(packet.memory.bytes, packet.payloadStart);
    if (video.hasParameterSet) sets.note(packet, received, fresh);
    if (video.idr && fresh) {
      for (const inserted of sets.insertBefore(packet, received)) {
        readVideoHeader(video, format.codec, inserted);
        this.pass(inserted, format, sequence++, true, NO_PACKETS);
      }
      source.readHeader(video, format.codec, packet, fresh);
    }
    // The packets after a late one already have their numbers, so no sets can be inserted before it.
    const lead = video.idr && !fresh ? sets.missingBefore(packet, received) : NO_PACKETS;
    this.pass(packet, format, sequence, fresh, lead);
  }

  /** `lead` is the parameter sets that a late key frame lacks. */
  private pass(
    packet: RtpPacket,
    format: Format,
    sequence: ExtendedSequence,
    fresh: boolean,
    lead: readonly RtpPacket[],
  ): void {
    const { source, video } = this;
    const isWholeKey = video.key || lead.length > 0;
    // A sender whose parameter sets Weir has never seen has only its IDR pictures to start at.
    const isKey = isWholeKey || (video.idr && !this.hadWholeKey);
    const isFirst = isWholeKey && !this.hadWholeKey;
    // A sink cannot switch at a first packet that comes late, as the rest of the frame has gone by.
    video.key = isKey && fresh;
    if (isKey) source.onKeyFrame(packet, video.pixels);
    source.forward(packet, format, sequence, fresh);
    if (isKey && !fresh) source.lateStart?.keepLateKey(packet, sequence, lead, isFirst);
    this.hadWholeKey ||= isWholeKey;
  }
}
