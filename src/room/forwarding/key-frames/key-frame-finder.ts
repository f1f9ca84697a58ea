import type { Format } from '../../../leg/description.ts';
import type { ReceiveStream } from '../../../leg/receive/receive-stream.ts';
import type { ExtendedSequence } from '../../../wire/numbers.ts';
import { readVideoHeader } from '../../../wire/payload/video.ts';
import type { VideoHeader } from '../../../wire/payload/video-header.ts';
import { markPredicted } from '../../../wire/payload/vp9.ts';
import type { RtpPacket } from '../../../wire/rtp.ts';
import { ParameterSets } from './parameter-sets.ts';
import { type HeldPacket, Preamble } from './preamble.ts';

const NO_PACKETS: readonly RtpPacket[] = [];
/** A late parameter set with a timestamp of its own belongs to a picture that is at most so many packets on. */
const MAX_SETS_AHEAD = 4;
/** A sender that has marked no picture to start at for this many ms may never do so. */
const UNMARKED_AFTER_MS = 15_000;

/** The video source that a `KeyFrameFinder` works for. */
export interface FinderSource {
  readonly stream: ReceiveStream;
  readHeader(video: VideoHeader, codec: string, packet: RtpPacket, fresh: boolean): void;
  /** A key frame starts at this packet, which is about to be forwarded. `pixels` is 0 if it states no size. */
  onKeyFrame(packet: RtpPacket, pixels: number): void;
  /** Forwards a packet, whose header has been read. */
  forward(packet: RtpPacket, format: Format, sequence: ExtendedSequence, fresh: boolean): void;
  readonly lateStart?: {
    readonly history: { readonly isEmpty: boolean };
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
  private readonly preamble: Preamble;
  /** The latest IDR picture or recovery point: its first packet to come, and whether it was taken as a key. */
  private readonly entry = { timestamp: Number.NaN, received: Number.NaN, at: 0, isTaken: false };
  /** Whether parameter sets alone have been taken for a key frame since then. */
  private isGuessing = false;

  /** Each packet's header is read into `video`. */
  constructor(
    private readonly source: FinderSource,
    private readonly video: VideoHeader,
  ) {
    const { stream } = source;
    this.sets = new ParameterSets(stream);
    this.preamble = new Preamble(stream.session.timeline, () => this.flush());
    this.entry.at = stream.session.timeline.now;
  }

  /** `received` is the packet's own number, which inserted parameter sets may have displaced. */
  accept(packet: RtpPacket, format: Format, received: ExtendedSequence, fresh: boolean): void {
    const { source, sets, video, preamble } = this;
    source.readHeader(video, format.codec, packet, fresh);
    if (video.lacksPredictedBit) markPredicted(packet.memory.bytes, packet.payloadStart);
    if (video.hasParameterSet) sets.note(packet, received, fresh);
    if (preamble.hold(packet, video, format, received, fresh)) return;
    const mayStartKey = video.hasParameterSet || video.hasIdrSlice || video.hasRecoveryPoint;
    if (fresh && (mayStartKey || preamble.packets.length > 0)) this.acceptSlice(packet, format, received);
    else if (mayStartKey) this.acceptLate(packet, format, received);
    else this.pass(packet, format, sets.renumber(received), fresh, video.key);
  }

  /** Forwards the packets that wait for their picture, as no key frame. */
  flush(): void {
    this.release(false);
  }

  dropHeld(): void {
    this.preamble.take();
  }

  /** Takes the stream's newest H.264 or H.265 packet, which decides what its preamble is. */
  private acceptSlice(packet: RtpPacket, format: Format, received: ExtendedSequence): void {
    const { source, sets, video, preamble, entry } = this;
    const first = preamble.packets[0];
    const hasSets = video.key || preamble.hasSets;
    const recovers = video.hasRecoveryPoint || preamble.hasRecoveryPoint;
    if (video.hasIdrSlice || recovers) this.noteEntry(packet, received);
    // A picture whose first slice is missing can still be started at its sets, and then repaired.
    const starts = video.idr || recovers || (hasSets && (video.hasIdrSlice || this.guesses(packet.arrival)));
    // Some cameras repeat the sets before each slice of a picture.
    const isKey = starts && !(entry.isTaken && entry.timestamp === packet.timestamp && !video.idr);
    const from = first?.received ?? received;
    let sequence = sets.renumber(from);
    const inserted = isKey ? sets.insertBefore(first?.packet ?? packet, from, received) : NO_PACKETS;
    for (const set of inserted) {
      readVideoHeader(video, format.codec, set);
      this.pass(set, format, sequence++, true, set === inserted[0]);
    }
    const bringsSets = isKey && hasSets && inserted.length === 0;
    if (bringsSets || inserted.length > 0) entry.isTaken = true;
    if (first) this.release(bringsSets);
    if (first || isKey) source.readHeader(video, format.codec, packet, false);
    this.pass(packet, format, sets.renumber(received), true, bringsSets && !first);
  }

  /** Takes a late H.264 or H.265 packet. Those after it already have their numbers, so no sets are inserted. */
  private acceptLate(packet: RtpPacket, format: Format, received: ExtendedSequence): void {
    const { sets, video, entry } = this;
    if (video.idr) this.noteEntry(packet, received);
    const ahead = entry.received - received;
    const isOfEntry = entry.timestamp === packet.timestamp || (ahead > 0 && ahead <= MAX_SETS_AHEAD);
    const lead = video.idr && !entry.isTaken ? sets.missingBefore(packet, received, received) : NO_PACKETS;
    const isKey = (video.key && isOfEntry) || lead.length > 0;
    entry.isTaken ||= isKey;
    this.pass(packet, format, sets.renumber(received), false, isKey, lead);
  }

  private noteEntry({ timestamp, arrival }: RtpPacket, received: ExtendedSequence): void {
    const { entry } = this;
    if (timestamp === entry.timestamp) return;
    entry.timestamp = timestamp;
    entry.received = received;
    entry.at = arrival;
    entry.isTaken = this.isGuessing = false;
  }

  /**
   * Whether to take parameter sets alone for a key frame. Some encoders refresh the picture gradually and mark
   * that with nothing else. It is the last resort, when no key frame is kept and none is to be had.
   */
  private guesses(now: number): boolean {
    const { stream, lateStart } = this.source;
    const hasNone = stream.keyFrames.manner === 'deaf' && lateStart?.history.isEmpty === true;
    this.isGuessing ||= hasNone && now - this.entry.at > UNMARKED_AFTER_MS;
    return this.isGuessing;
  }

  private release(startsKey: boolean): void {
    const held = this.preamble.take();
    for (let index = 0; index < held.length; index++) {
      const { packet, format, received } = held[index] as HeldPacket;
      this.source.readHeader(this.video, format.codec, packet, false);
      this.pass(packet, format, this.sets.renumber(received), true, startsKey && index === 0);
    }
  }

  /** `lead` is the parameter sets that a late key frame lacks. */
  private pass(
    packet: RtpPacket,
    format: Format,
    sequence: ExtendedSequence,
    fresh: boolean,
    isWholeKey: boolean,
    lead = NO_PACKETS,
  ): void {
    const { source, video } = this;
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
