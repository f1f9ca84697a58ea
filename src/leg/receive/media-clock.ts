import { addToNtp, type NtpTime, toNtp } from '../../wire/ntp.ts';
import { timestampDistance } from '../../wire/numbers.ts';

/**
 * A sender's mapping from RTP timestamps to its wall clock, learned from SRs and from RFC 6051's extensions.
 */
export class MediaClock {
  known = false;
  /** The latest pair, and when Weir saw it. */
  timestamp = 0;
  readonly ntp: NtpTime = { seconds: 0, fraction: 0 };
  learnedAt = 0;

  learn(seconds: number, fraction: number, timestamp: number, now: number): void {
    // A sender with no wall clock sends zero (RFC 3550 §6.4.1).
    this.known = seconds !== 0 || fraction !== 0;
    this.ntp.seconds = seconds;
    this.ntp.fraction = fraction;
    this.timestamp = timestamp;
    this.learnedAt = now;
  }

  /**
   * From ntp-56, which leaves out the top 8 bits: they are those of the nearest known time (RFC 6051 §3.3).
   */
  learnShort(lowSeconds: number, fraction: number, timestamp: number, now: number): void {
    const near = this.ntp.seconds || toNtp(now).seconds;
    this.learn((near + (((lowSeconds - near) << 8) >> 8)) >>> 0, fraction, timestamp, now);
  }

  ntpOf(timestamp: number, clockRate: number): NtpTime {
    return addToNtp(this.ntp, (timestampDistance(timestamp, this.timestamp) * 1000) / clockRate);
  }

  /** The pair that the sender would put in an SR arriving `now`. */
  at(now: number, clockRate: number): { ntp: NtpTime; timestamp: number } {
    const timestamp = (this.timestamp + Math.round(((now - this.learnedAt) * clockRate) / 1000)) >>> 0;
    return { ntp: addToNtp(this.ntp, now - this.learnedAt), timestamp };
  }
}
