import { timestampDistance } from '../../wire/numbers.ts';

/** A change in transit time of more ms than this is a jump in the timestamps, not jitter. */
const LARGEST_STEP = 1000;
/**
 * After a pause of more ms than this the clocks may have drifted, so the next packet is placed by its
 * arrival.
 */
const LONGEST_PAUSE = 2000;
/** The longest transit time is remembered for between one and two windows of this many ms. */
const WINDOW = 2500;
export const MAX_JITTER = 300;

/**
 * Places a source's packets on an unbroken line of media time, in milliseconds, whatever their
 * timestamps and clock rates do, and learns how long after its media time a packet may arrive.
 * That estimate covers only the last few seconds, so clock drift does not accumulate.
 */
export class SenderClock {
  // The timing of the newest packet.
  private timestamp = 0;
  private clockRate = 0;
  private start = 0;
  private end = 0;
  private transit = Number.NaN;

  private windowEnd = 0;
  private peak = Number.NEGATIVE_INFINITY;
  private previousPeak = Number.NEGATIVE_INFINITY;

  /** The longest transit time (arrival less media time) to expect. */
  get slowest(): number {
    return Math.min(Math.max(this.peak, this.previousPeak), this.transit + MAX_JITTER);
  }

  /** Records a packet that is newer than all before it, and returns its media time. */
  advance(timestamp: number, clockRate: number, duration: number, arrival: number): number {
    if (Number.isNaN(this.transit)) this.transit = arrival;
    let start = this.locate(timestamp, clockRate, arrival);
    // No jitter that the buffer allows for makes a packet this early, so the sender has skipped ahead.
    const hasSkipped = this.transit - (arrival - start) > MAX_JITTER;
    if (Number.isNaN(start) || hasSkipped || start - this.end > LONGEST_PAUSE) start = arrival - this.transit;
    this.start = Math.max(start, this.end);
    this.end = this.start + duration;
    this.timestamp = timestamp;
    this.clockRate = clockRate;
    this.transit = arrival - this.start;
    return this.start;
  }

  /** The media time of a packet by its timestamp; `NaN` if a jump lies between it and the newest. */
  locate(timestamp: number, clockRate: number, arrival: number): number {
    const start = this.start + (1000 * timestampDistance(timestamp, this.timestamp)) / clockRate;
    const plausible =
      clockRate === this.clockRate && Math.abs(arrival - start - this.transit) <= LARGEST_STEP;
    return plausible ? start : Number.NaN;
  }

  /** The timestamp of a media time; `NaN` before the first packet. */
  timestampAt(time: number): number {
    if (this.clockRate === 0 || !Number.isFinite(time)) return Number.NaN;
    return (this.timestamp + Math.round(((time - this.start) * this.clockRate) / 1000)) >>> 0;
  }

  /** Records that the audio at media time `start` arrived at `arrival`. */
  observe(start: number, arrival: number): void {
    // Even the longest allowed delay would not have played this packet, so it must not raise the delay.
    if (arrival - start > this.transit + MAX_JITTER) return;
    if (arrival >= this.windowEnd) {
      this.previousPeak = this.peak;
      this.peak = Number.NEGATIVE_INFINITY;
      this.windowEnd = arrival + WINDOW;
    }
    this.peak = Math.max(this.peak, arrival - start);
  }
}
