import { type Timeline, type Timer, tickAfter } from '../../base/timeline.ts';
import type { Ssrc } from '../../wire/numbers.ts';

/** Where a session's per-packet feedback goes. */
export interface FeedbackOutput {
  readonly timeline: Timeline;
  /** Weir's own SSRC. */
  readonly ssrc: Ssrc;
  /** Sends one encoded RTCP message at once. The bytes are valid only during the call. */
  sendEncodedFeedback(message: Buffer): void;
}

/**
 * Feedback may take this share of the media's bitrate, counting this many bytes a report with all headers.
 */
const BITRATE_SHARE = 0.05;
const REPORT_BYTES = 68;
const INTERVAL_MS = { shortest: 100, longest: 250 };
/**
 * Reports fall on multiples of this many ms, so that all of a worker's sessions share a wake-up and a batch.
 */
const STEP_MS = 50;

/**
 * Decides when per-packet feedback is sent. As in browsers, the interval follows the bitrate: a video sender
 * gets ten reports a second, and an audio-only sender four or five.
 */
export class FeedbackSchedule {
  /** Received since the last report; 0 while no report is due. */
  private bytes = 0;
  private interval = INTERVAL_MS.shortest;
  private sentAt = Number.NEGATIVE_INFINITY;
  private readonly timer: Timer;

  constructor(
    private readonly timeline: Timeline,
    private readonly send: () => void,
  ) {
    this.timer = timeline.timer(() => this.expire());
  }

  /** Called for each packet that is to be reported on. */
  note(bytes: number): void {
    if (this.bytes === 0) this.timer.at(tickAfter(this.timeline.now, this.interval));
    this.bytes += bytes;
  }

  /** Brings the report that is due forward to the next multiple of `ms`, or with 0 to now. */
  within(ms: number): void {
    const { now } = this.timeline;
    const deadline = ms > 0 ? tickAfter(now, ms) : now;
    if (deadline < this.timer.deadline) this.timer.at(deadline);
  }

  close(): void {
    this.timer.cancel();
  }

  private expire(): void {
    const { now } = this.timeline;
    const elapsed = now - this.sentAt;
    // After a silence the bitrate is unknown, and a sender that is starting needs feedback most.
    const wanted =
      elapsed > 2 * INTERVAL_MS.longest ? 0 : (elapsed * REPORT_BYTES) / (BITRATE_SHARE * this.bytes);
    const stepped = STEP_MS * Math.ceil(wanted / STEP_MS);
    this.interval = Math.max(INTERVAL_MS.shortest, Math.min(INTERVAL_MS.longest, stepped));
    this.bytes = 0;
    this.sentAt = now;
    this.send();
  }
}
