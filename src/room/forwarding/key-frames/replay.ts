import { timestampDistance } from '../../../wire/numbers.ts';
import type { ParsedPacket } from '../parsed-packet.ts';
import type { Cursor, KeyFrameHistory } from './history.ts';

/** A history of more than this many RTP ticks, half a second, is given new timestamps. */
const MAX_UNCHANGED_SPAN = 45_000;
/** Such frames are at least this many ticks apart. */
const FRAME_STEP = 90;
/** The history is spread over this many ms, beside the live packets that join it meanwhile. */
const CATCH_UP_MS = 1000;
/** A short history goes at this many bytes per ms, 2 Mbit/s, and so takes less time. */
const LEAST_RATE = 250;

/**
 * One receiver's way through a key-frame history. Old frames are stamped as if they were sampled just now, so
 * that the receiver decodes them as they come and does not take their age for the path's delay.
 */
export class Replay {
  readonly isRetimed: boolean;
  private readonly cursor: Cursor = { block: 0, at: 0 };
  private readonly timestamps = new Map<number, number>();
  private readonly backlog: number;
  private highest = Number.NEGATIVE_INFINITY;
  private frames = 0;
  private latestTimestamp: number;
  private sent = 0;
  /** The share of the backlog that may have been sent by now, in bytes. */
  private allowance: number;

  /** A replay that is not `paced` is sent at once. */
  constructor(
    private readonly history: KeyFrameHistory,
    paced: boolean,
  ) {
    this.isRetimed = timestampDistance(history.latestTimestamp, history.keyTimestamp) > MAX_UNCHANGED_SPAN;
    this.backlog = history.bytes;
    this.latestTimestamp = history.keyTimestamp - 1;
    this.allowance = paced ? 0 : Number.POSITIVE_INFINITY;
  }

  get mayContinue(): boolean {
    return this.sent <= this.allowance + this.history.bytes - this.backlog;
  }

  advance(ms: number): void {
    this.allowance += ms * Math.max(this.backlog / CATCH_UP_MS, LEAST_RATE);
  }

  /**
   * Fills `media` with the next packet, apart from its video header and time. Returns false once it is live.
   */
  next(media: ParsedPacket): boolean {
    const { history, timestamps } = this;
    if (!history.read(this.cursor, media)) return false;
    const { packet, sequence } = media;
    this.sent += packet.end - packet.start;
    media.fresh = sequence > this.highest;
    this.highest = Math.max(this.highest, sequence);
    media.newFrame =
      packet.payloadLength > 0 && timestampDistance(packet.timestamp, this.latestTimestamp) > 0;
    if (media.newFrame) {
      this.latestTimestamp = packet.timestamp;
      this.frames++;
    }
    if (!this.isRetimed || packet.payloadLength === 0) return true;
    // The newest frame keeps its own timestamp, so the live packets follow on from it.
    const ahead = FRAME_STEP * (history.frames - this.frames) + (media.newFrame ? 0 : 1);
    const timestamp = timestamps.get(packet.timestamp) ?? (history.latestTimestamp - ahead) >>> 0;
    timestamps.set(packet.timestamp, timestamp);
    packet.timestamp = timestamp;
    return true;
  }
}
