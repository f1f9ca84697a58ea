import { Refusal } from '../base/refusal.ts';
import type { Timeline, Timer } from '../base/timeline.ts';
import { Memory } from '../wire/datagram.ts';
import { timestampDistance } from '../wire/numbers.ts';
import { END_OF_EVENT, EVENT_BYTES, LONGEST_SEGMENT } from '../wire/payload/telephone-event.ts';
import type { RtpPacket } from '../wire/rtp.ts';
import type { EncodedAudio } from './encoder.ts';
import { FRAME } from './pcm.ts';

/** The DTMF digits, indexed by event code (RFC 4733 §3.2). */
const DIGITS = '0123456789*#ABCD';

/** With no report for this many ms, a digit's final packets are taken to be lost. */
const TIMEOUT = 500;
const REMEMBERED_EVENTS = 16;

/**
 * Reports each digit of one stream once, when it ends, however its packets are repeated, lost or reordered.
 */
export class DtmfReader {
  /** The timestamps of recent events and segments. */
  private readonly known: number[] = [];
  private readonly timer: Timer;
  // The state of the latest event.
  private code = -1;
  private segment = Number.NaN;
  private earlierTicks = 0;
  private ticks = 0;
  private clockRate = 0;

  /** `duration` is in milliseconds. */
  constructor(
    timeline: Timeline,
    private readonly onDigit: (digit: string, duration: number) => void,
  ) {
    this.timer = timeline.timer(() => this.announce());
  }

  /**
   * Reads one telephone-event packet. Returns false if it is malformed. Events other than digits are
   * ignored.
   */
  push(packet: RtpPacket, clockRate: number): boolean {
    if (packet.payloadLength === 0 || packet.payloadLength % EVENT_BYTES !== 0) return false;
    const { view } = packet.memory;
    let start = packet.timestamp;
    // Events that share a packet follow one another without a pause (§2.5.1.5).
    for (let at = packet.payloadStart; at < packet.payloadEnd; at += EVENT_BYTES) {
      const code = view.getUint8(at);
      const ticks = view.getUint16(at + 2);
      if (code < DIGITS.length && ticks > 0 && this.follow(code, start, clockRate)) {
        this.ticks = Math.max(this.ticks, ticks);
        if (view.getUint8(at + 1) & END_OF_EVENT) this.finish();
        else this.timer.after(TIMEOUT);
      }
      start = (start + ticks) >>> 0;
    }
    return true;
  }

  /** Reports a digit that is still held down, as when its stream ends. */
  finish(): void {
    if (!this.timer.armed) return;
    this.timer.cancel();
    this.announce();
  }

  /** Makes the event with timestamp `start` the current one. Returns false if it has already ended. */
  private follow(code: number, start: number, clockRate: number): boolean {
    const open = this.timer.armed;
    if (start === this.segment) return open;
    if (this.known.includes(start)) return false;
    if (this.known.push(start) > REMEMBERED_EVENTS) this.known.shift();

    const continued =
      open && code === this.code && timestampDistance(start, this.segment) === LONGEST_SEGMENT;
    if (!continued) this.finish();
    this.earlierTicks = continued ? this.earlierTicks + LONGEST_SEGMENT : 0;
    this.code = code;
    this.segment = start;
    this.ticks = 0;
    this.clockRate = clockRate;
    this.timer.after(TIMEOUT);
    return true;
  }

  private announce(): void {
    this.onDigit(
      DIGITS.charAt(this.code),
      Math.round((1000 * (this.earlierTicks + this.ticks)) / this.clockRate),
    );
  }
}

/** The volume of the digits that Weir sends, in -dBm0. */
const VOLUME = 10;
/** The final report goes out three times (§2.5.1.4), within the pause that separates digits. */
const FINAL_REPEATS = 2;
const PAUSE_FRAMES = 4;
const MAX_QUEUED_DIGITS = 128;
const SHORTEST_DIGIT = 40;

/** How digits are played, apart from their duration. */
export interface DtmfStyle {
  /** In dB below 0 dBm0, from 0 to 63. */
  volume?: number;
  /** The time between two digits, in ms. */
  pause?: number;
}

interface QueuedDigit {
  code: number;
  volume: number;
  /** How many frames the digit lasts, and the pause after it. */
  frames: number;
  pauseFrames: number;
}

/** Plays out digits as telephone-event payloads, one for each frame. */
export class DtmfWriter {
  private readonly queue: QueuedDigit[] = [];
  /** Frames since the first digit in the queue began. */
  private elapsed = 0;
  private readonly ticksPerFrame: number;
  /** The most ms that one segment holds. */
  private readonly longest: number;
  private readonly report: EncodedAudio = {
    memory: new Memory(Buffer.alloc(EVENT_BYTES)),
    length: EVENT_BYTES,
    timestamp: 0,
    marker: false,
  };

  constructor(clockRate: number) {
    this.ticksPerFrame = Math.round((FRAME * clockRate) / 1000);
    this.longest = FRAME * Math.floor(LONGEST_SEGMENT / this.ticksPerFrame);
  }

  get isIdle(): boolean {
    return this.queue.length === 0;
  }

  /** The digit whose key was down in the latest frame, if any. */
  get sounding(): Readonly<QueuedDigit> | undefined {
    const [digit] = this.queue;
    return digit && this.elapsed > 0 && this.elapsed <= digit.frames ? digit : undefined;
  }

  /** Queues `digits`, each to last `duration` ms, rounded up to whole frames. */
  send(digits: string, duration: number, { volume = VOLUME, pause = 0 }: DtmfStyle = {}): void {
    const { longest } = this;
    if (!/^[0-9*#A-D]+$/i.test(digits)) throw new Refusal('invalid', 'DTMF digits are 0-9, *, # and A-D');
    if (!(duration >= SHORTEST_DIGIT && duration <= longest)) {
      throw new Refusal('invalid', `A DTMF digit lasts from ${SHORTEST_DIGIT} to ${longest} ms`);
    }
    if (this.queue.length + digits.length > MAX_QUEUED_DIGITS) {
      throw new Refusal('exhausted', `At most ${MAX_QUEUED_DIGITS} DTMF digits can wait to be sent`);
    }
    const frames = Math.ceil(duration / FRAME);
    const pauseFrames = Math.max(PAUSE_FRAMES, Math.ceil(pause / FRAME));
    for (const digit of digits.toUpperCase()) {
      this.queue.push({ code: DIGITS.indexOf(digit), volume, frames, pauseFrames });
    }
  }

  /**
   * Queues a received digit, with its duration clamped to what can be sent. Returns false if the queue is
   * full.
   */
  repeat(digit: string, duration: number): boolean {
    if (this.queue.length === MAX_QUEUED_DIGITS) return false;
    this.send(digit, Math.min(Math.max(duration, SHORTEST_DIGIT), this.longest));
    return true;
  }

  /**
   * Call once a frame, with the frame's RTP timestamp. Returns the report to send in place of audio, if any.
   */
  next(timestamp: number): EncodedAudio | undefined {
    const { report } = this;
    const digit = this.queue[0];
    if (!digit) return undefined;
    const elapsed = ++this.elapsed;
    if (elapsed === digit.frames + digit.pauseFrames) {
      this.queue.shift();
      this.elapsed = 0;
    }
    if (elapsed > digit.frames + FINAL_REPEATS) return undefined;

    report.marker = elapsed === 1;
    if (report.marker) report.timestamp = timestamp;
    const { view } = report.memory;
    view.setUint8(0, digit.code);
    view.setUint8(1, (elapsed >= digit.frames ? END_OF_EVENT : 0) | digit.volume);
    view.setUint16(2, Math.min(elapsed, digit.frames) * this.ticksPerFrame);
    return report;
  }
}
