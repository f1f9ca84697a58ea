import type { ClockReport, RecordedPacket, StreamInfo } from '../../room/recording/batch.ts';
import type { AudioCodec } from '../payload/audio.ts';
import type { Depacketiser, Frame } from '../payload/depacketiser.ts';
import { ReorderBuffer } from './reorder-buffer.ts';
import { Resumption } from './resumption.ts';
import { StreamClock, type WallOffsets } from './stream-clock.ts';

/** A sender has this many ms to answer a key-frame request before it is asked again. */
const KEY_FRAME_WAIT = 1000;
/** A player can seek only to key frames, so one is asked for if there was none for this many ms. */
const KEY_FRAME_INTERVAL = 30_000;
/** A frame of more packets than this is dropped. It is about 10 MB. */
const MAX_FRAME_PACKETS = 8192;
/** Frames from before the recording, which later ones need, are squeezed into at most this many ms. */
const BACKLOG_MS = 500;

export interface TimedFrame extends Frame {
  stream: RecordedStream;
  /** When it was sampled, and when its first packet arrived, in ms since the epoch on Weir's clock. */
  time: number;
  arrival: number;
  /** The ms between its timestamp and that of the latest frame before it. */
  interval: number;
  /** Whether it is shown before a frame that was sent ahead of it, as a B-frame is. */
  isReordered: boolean;
}

type Packet = RecordedPacket & { mediaTime: number };

/** Turns one stream's packets into timed frames. After a loss it drops video until the next key frame. */
export class RecordedStream {
  /** When its latest media arrived. */
  lastArrival = Number.NEGATIVE_INFINITY;
  /** The width times the height of its latest key frame. */
  pixels = 0;
  /** Whether the worker has sent its last packet. */
  ended = false;
  /** Counts the video frames that were dropped. The reader resets it. */
  droppedFrames = 0;
  /** When the first of the frames arrived that were dropped since the last one that could be used. */
  droppingSince = Number.POSITIVE_INFINITY;
  private readonly clock: StreamClock;
  private readonly resumption: Resumption;
  private readonly buffer = new ReorderBuffer<Packet>();
  private frame: Packet[] = [];
  private sequence = Number.NaN;
  private latestMediaTime = 0;
  private isDecodable = false;
  /** The media time of the key frame at which decoding last began. */
  private entryTime = 0;
  private wantsKeyFrame = false;
  private askedAt: number;
  private keyFrameAt = Number.POSITIVE_INFINITY;
  /** Whether the last frame ended with the marker bit, and one after such a frame that did not. */
  private wasMarked = false;
  private unmarked: TimedFrame | undefined;
  private backlogSpeed: number | undefined;

  /** The worker asks for a key frame when it starts a stream, which it did by `now`. Video has no `audio`. */
  constructor(
    readonly info: StreamInfo,
    private readonly depacketise: Depacketiser,
    readonly audio: AudioCodec | undefined,
    wallOffsets: WallOffsets,
    now: number,
  ) {
    this.clock = new StreamClock(info.format.clockRate, audio !== undefined, wallOffsets);
    this.resumption = new Resumption(this.clock);
    this.askedAt = now;
  }

  /** When the first packet arrived that has to wait for later ones; infinity if none has to. */
  get waitingSince(): number {
    return Math.min(this.buffer.gapSince, this.resumption.since);
  }

  get isDrained(): boolean {
    return this.ended && !this.buffer.first && !Number.isFinite(this.resumption.since);
  }

  add(packet: RecordedPacket): void {
    if (!this.audio || !this.resumption.keeps(packet, this.lastArrival)) this.place(packet);
  }

  /** A report is of no use while it is not known whether the timestamps have stood still. */
  noteReport(report: ClockReport): void {
    if (!Number.isFinite(this.resumption.since)) this.clock.noteReport(report);
  }

  /** Returns the frames whose packets arrived by `time`, in decoding order. What is still missing is lost. */
  release(time: number): TimedFrame[] {
    const frames: TimedFrame[] = [];
    for (const packet of this.resumption.settle(time)) this.place(packet);
    for (const packet of this.buffer.release(time)) {
      const [first] = this.frame;
      const followsLoss = packet.sequence !== this.sequence + 1;
      this.sequence = packet.sequence;
      if (followsLoss || (first && packet.payload.length > 0 && packet.timestamp !== first.timestamp))
        this.endFrame(frames, !followsLoss);
      if (followsLoss) this.isDecodable = false;
      if (packet.payload.length === 0) continue;
      if (this.frame.length <= MAX_FRAME_PACKETS) this.frame.push(packet);
      if (this.audio) this.endFrame(frames, true);
    }
    // Some H.264 senders set the marker on parameter sets too, so the marker alone does not end a frame.
    const last = this.frame.at(-1);
    if (last?.marker && this.buffer.first?.timestamp !== last.timestamp) this.endFrame(frames, true);
    return frames;
  }

  /** Notes that a frame which arrived at `arrival` could not be used for lack of a key frame. */
  missKeyFrame(arrival: number): void {
    this.wantsKeyFrame ||= arrival > this.askedAt + KEY_FRAME_WAIT;
  }

  /** Whether the sender should be asked for a key frame now. */
  takeKeyFrameRequest(now: number): boolean {
    if (!this.wantsKeyFrame) return false;
    this.wantsKeyFrame = false;
    this.askedAt = now;
    return true;
  }

  private place(packet: RecordedPacket): void {
    const { sequence, timestamp, arrival, payload } = packet;
    const isMedia = payload.length > 0;
    const mediaTime = isMedia ? this.clock.note(timestamp, arrival, sequence > this.buffer.highest) : 0;
    if (isMedia) this.lastArrival = arrival;
    this.buffer.add({ ...packet, mediaTime });
  }

  /**
   * At a key frame, Chromium discards the packets that it has yet to send, and leaves no gap in the numbers. So
   * a frame that lacks its usual marker bit waits for the next, and is left out if that is a key frame.
   */
  private passVideo(frames: TimedFrame[], frame: TimedFrame, isMarked: boolean): void {
    if (this.unmarked && !frame.header) frames.push(this.unmarked);
    else if (this.unmarked) this.droppedFrames++;
    this.unmarked = this.wasMarked && !isMarked ? frame : undefined;
    this.wasMarked = isMarked;
    if (!this.unmarked) frames.push(frame);
  }

  private timeOf(mediaTime: number): number {
    const time = this.clock.timeOf(mediaTime);
    const { backlogUntil = time } = this.info;
    if (time >= backlogUntil) return time;
    this.backlogSpeed ??= Math.max(1, (backlogUntil - time) / BACKLOG_MS);
    return backlogUntil - (backlogUntil - time) / this.backlogSpeed;
  }

  /** `isWhole` says that no packet was lost after the last one. Otherwise only the marker bit can tell. */
  private endFrame(frames: TimedFrame[], isWhole: boolean): void {
    const packets = this.frame;
    const [first] = packets;
    if (!first) return;
    this.frame = [];
    const isMarked = packets.at(-1)?.marker === true;
    const isComplete = (isWhole || isMarked) && packets.length <= MAX_FRAME_PACKETS;
    const payloads = packets.map(({ payload }) => payload);
    const frame = (isComplete && this.depacketise(payloads, !this.isDecodable)) || 'broken';
    if (frame === 'none') return;
    const { arrival, mediaTime } = first;
    if (!this.isDecodable) this.entryTime = mediaTime;
    this.isDecodable = frame !== 'broken' && (this.isDecodable || frame.header !== undefined);
    if (frame !== 'broken' && this.isDecodable) {
      this.droppingSince = Number.POSITIVE_INFINITY;
      const isReordered = !frame.header && mediaTime < this.latestMediaTime;
      // In an open group of pictures, these refer to frames from before the key frame.
      if (isReordered && mediaTime < this.entryTime) return;
      const interval = Math.abs(mediaTime - this.latestMediaTime);
      if (!isReordered) this.latestMediaTime = mediaTime;
      const timed = { ...frame, stream: this, time: this.timeOf(mediaTime), arrival, interval, isReordered };
      if (this.audio) frames.push(timed);
      else this.passVideo(frames, timed, isMarked);
      if (frame.header) {
        this.keyFrameAt = arrival;
        this.pixels = 'width' in frame.header ? frame.header.width * frame.header.height : 0;
      } else if (arrival > Math.max(this.keyFrameAt, this.askedAt) + KEY_FRAME_INTERVAL)
        this.missKeyFrame(arrival);
    } else {
      this.droppingSince = Math.min(this.droppingSince, arrival);
      if (this.audio) return;
      this.droppedFrames++;
      this.missKeyFrame(arrival);
    }
  }
}
