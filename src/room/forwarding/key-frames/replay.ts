import { type ExtendedSequence, timestampDistance } from '../../../wire/numbers.ts';
import type { RtpPacket } from '../../../wire/rtp.ts';
import type { ParsedPacket, ReplayRecord } from '../parsed-packet.ts';
import type { CatchUpRate } from './catch-up-rate.ts';
import type { KeyFrameHistory } from './history.ts';
import { FRAME_STEP, Retiming } from './retiming.ts';

const TICKS_PER_MS = 90;
/** A frame that is still to come may have been sampled up to this many ms before now. */
const IN_TRANSIT_MS = 200;

/**
 * One receiver's way through a key-frame history. Old frames are stamped as if they were sampled just now, so
 * that the receiver decodes them as they come and does not take their age for the path's delay.
 */
export class Replay implements ReplayRecord {
  readonly keySequence: ExtendedSequence;
  readonly retiming: Retiming | undefined;
  /** The number of the next packet to send. */
  private cursor: ExtendedSequence;
  private readonly lead: readonly RtpPacket[];
  private frames = 0;
  private latestTimestamp: number;

  /** A replay without a `rate` is sent at once, with its own timestamps. */
  constructor(
    private readonly history: KeyFrameHistory,
    readonly rate: CatchUpRate | undefined,
  ) {
    this.keySequence = history.keySequence;
    this.lead = history.lead;
    this.cursor = history.keySequence - history.lead.length;
    this.retiming = rate && new Retiming(history.keyTimestamp);
    this.latestTimestamp = history.keyTimestamp - 1;
  }

  get mayContinue(): boolean {
    const { history } = this;
    if (history.awaitedBytes > 0 && this.cursor > history.lastSequence) return false;
    return this.rate?.mayContinue ?? true;
  }

  get isInKeyFrame(): boolean {
    return this.frames <= 1;
  }

  /** Fills `media` with the next packet, apart from its video header and time. Returns false once it is live. */
  next(media: ParsedPacket, now: number): boolean {
    const { history } = this;
    while (!this.findLead(this.cursor, media) && !history.find(this.cursor, media))
      if (this.cursor++ > history.lastSequence) return false;
    media.sequence = this.cursor++;
    media.fresh = true;
    media.newFrame = this.noteFrame(media.packet, now);
    media.replay = this;
    return true;
  }

  /** Whether a packet that has just arrived fills a gap that the replay has passed, and so is to be sent now. */
  admits({ packet, sequence }: ParsedPacket): boolean {
    if (sequence >= this.cursor) return false;
    this.noteFrame(packet, packet.arrival);
    return true;
  }

  findLead(sequence: ExtendedSequence, media: ParsedPacket): boolean {
    const packet = sequence < this.keySequence && this.lead[sequence - this.keySequence + this.lead.length];
    return packet ? media.packet.read(packet) : false;
  }

  /** Returns whether the packet is the first of a frame later than all before it. */
  private noteFrame({ payloadLength, timestamp }: RtpPacket, now: number): boolean {
    if (payloadLength === 0 || timestampDistance(timestamp, this.latestTimestamp) <= 0) return false;
    const { history } = this;
    this.latestTimestamp = timestamp;
    // A source that has gone still has a clock that runs on, and its next frame will follow from that.
    const still = Math.round(TICKS_PER_MS * Math.max(0, now - history.latestAt - IN_TRANSIT_MS));
    const framesLeft = history.frames - ++this.frames;
    this.retiming?.add(timestamp, history.latestTimestamp + still - FRAME_STEP * framesLeft);
    return true;
  }
}
