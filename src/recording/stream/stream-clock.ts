import type { ClockReport } from '../../room/recording/batch.ts';
import { timestampDistance } from '../../wire/numbers.ts';
import { TOLERANCE, Transit } from './transit.ts';

/**
 * Timestamps that are this many ms away from their arrival times have jumped, and so has a sender's clock.
 */
export const MAX_SKEW = 3000;
/** The most ms by which the first report of a sound moves the picture, in place of the sound. */
const MAX_PICTURE_SHIFT = 250;
const MAX_CNAMES = 256;

/** How far Weir's clock is ahead of each of a leg's wall clocks, in ms, by CNAME. */
export type WallOffsets = Map<string, number>;

/** `wallOrigin` is the sender's wall-clock time at media time 0. */
type Report = { cname: string; wallOrigin: number };

/**
 * Places a stream's RTP timestamps on Weir's clock, in two steps.
 *
 * On arrival a timestamp becomes a *media time*: ms since the stream began, with wraps counted and jumps
 * removed. When the frame is written, an offset is added. With sender reports, the streams of one CNAME get
 * that offset from their common wall clock (RFC 3550 §6.4.1), and so stay in step however their paths differ.
 * Without them it is the least transit time, which is free of jitter and follows a drifting clock.
 */
export class StreamClock {
  private last: { timestamp: number; mediaTime: number } | undefined;
  private readonly transit: Transit;
  private report: Report | undefined;
  private isReportNew = false;
  /** A report that no packet has followed. One that was sent while the timestamps stood still is wrong. */
  private unconfirmed: Report | undefined;
  private reportedOffset: number | undefined;

  constructor(
    private readonly clockRate: number,
    private readonly isAudio: boolean,
    private readonly wallOffsets: WallOffsets,
  ) {
    this.transit = new Transit(!isAudio);
  }

  /** Returns a packet's media time. A packet that is not the newest leaves the clock as it is. */
  note(timestamp: number, arrival: number, isNewest: boolean): number {
    if (!this.last) {
      this.last = { timestamp, mediaTime: 0 };
      this.transit.start(arrival);
    }
    let mediaTime = this.mediaTimeOf(timestamp);
    const expected = arrival - this.transit.least;
    if (Math.abs(expected - mediaTime) > MAX_SKEW) mediaTime = expected;
    if (!isNewest) return mediaTime;
    this.last = { timestamp, mediaTime };
    this.isReportNew ||= this.unconfirmed !== undefined;
    this.report = this.unconfirmed ?? this.report;
    this.unconfirmed = undefined;
    this.transit.note(mediaTime, arrival);
    return mediaTime;
  }

  /** How many ms later than usual a packet has arrived. */
  lagOf(timestamp: number, arrival: number): number {
    return this.last ? arrival - this.transit.least - this.mediaTimeOf(timestamp) : 0;
  }

  /** Adds a time in which the timestamps stood still. */
  skip(duration: number): void {
    if (this.last) this.last.mediaTime += duration;
    this.unconfirmed = undefined;
  }

  noteReport({ cname, wall, timestamp }: ClockReport): void {
    if (this.last) this.unconfirmed = { cname, wallOrigin: wall - this.mediaTimeOf(timestamp) };
  }

  /** When a frame was sampled, in ms since the epoch on Weir's clock. */
  timeOf(mediaTime: number): number {
    this.transit.isInUse = true;
    if (this.report) this.follow(this.report);
    return mediaTime + (this.reportedOffset ?? this.transit.least);
  }

  private mediaTimeOf(timestamp: number): number {
    const last = this.last ?? { timestamp, mediaTime: 0 };
    return last.mediaTime + (1000 * timestampDistance(timestamp, last.timestamp)) / this.clockRate;
  }

  /**
   * The first stream to report sets its CNAME's offset. It is set again if the sender's clock was changed, and
   * by the first report of the sound, in which a shift would be heard.
   */
  private follow({ cname, wallOrigin }: Report): void {
    const { wallOffsets, isReportNew, reportedOffset: before } = this;
    const transit = this.transit.least;
    this.isReportNew = false;
    let offset = wallOrigin + (wallOffsets.get(cname) ?? Number.POSITIVE_INFINITY);
    const shift = Math.abs(offset - transit);
    if (shift > MAX_SKEW && !isReportNew) return;
    if (shift > MAX_SKEW || (this.isAudio && before === undefined && shift < MAX_PICTURE_SHIFT)) {
      if (wallOffsets.size >= MAX_CNAMES) wallOffsets.clear();
      wallOffsets.set(cname, transit - wallOrigin);
      offset = transit;
    }
    if (before === undefined || Math.abs(offset - before) > TOLERANCE) this.reportedOffset = offset;
  }
}
