import type { Timeline, Timer } from '../../base/timeline.ts';
import type { LeaveReason } from '../../leg/context.ts';
import type { LegDescription } from '../../leg/description.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { FlowId } from './flow-ids.ts';

/** What a relay knows of a stream that the far side could only learn from packets that it may not be getting. */
export interface FlowStatus {
  /** Or withheld by a relay on the way. */
  pausedBySender: boolean;
  /** The picture's size, which orders simulcast layers; 0 if unknown. */
  pixels: number;
}

export interface Offer extends FlowStatus {
  type: 'offer';
  flow: FlowId;
  leg: string;
  mid: string;
  rid: string | undefined;
  ssrc: Ssrc;
  payloadType: number;
  /** Whether packets follow unasked. A new stream's do, so that its first key frame is not lost. */
  flowing: boolean;
  /** RTCP with the sender's SDES and clock, in base64. */
  report: string;
}

/** The later term wins, and of two equal ones the greater leg id. */
export interface Floor {
  type: 'speaker';
  leg: string;
  term: number;
}

export type Signal =
  | { type: 'leg'; description: LegDescription }
  | { type: 'left'; leg: string }
  | Offer
  | ({ type: 'status'; flow: FlowId } & FlowStatus)
  | { type: 'wish'; flow: FlowId; wanted: boolean }
  | { type: 'retract'; flow: FlowId; reason: LeaveReason }
  | Floor;

/** A segment's own number, and that of the one expected in return. */
const HEADER = 8;
const SEGMENT = 1000;
const WINDOW = 32;
const RESEND_MS = { first: 100, longest: 1000 };
const NEWLINE = 10;

/** Delivers signals once and in order over datagrams, as lines of JSON. After a loss it goes back N. */
export class Signals {
  /** Not yet acknowledged. The first is number `acknowledged`, and `inFlight` of them have been sent. */
  private readonly queue: Buffer[] = [];
  private acknowledged = 0;
  private inFlight = 0;
  private expected = 0;
  private readonly partial: Buffer[] = [];
  private wait = RESEND_MS.first;
  private readonly timer: Timer;

  constructor(
    timeline: Timeline,
    private readonly transmit: (segment: Buffer) => void,
    private readonly deliver: (signal: Signal) => void,
  ) {
    this.timer = timeline.timer(() => {
      this.wait = Math.min(2 * this.wait, RESEND_MS.longest);
      this.resend();
    });
  }

  send(signal: Signal): void {
    const text = Buffer.from(JSON.stringify(signal));
    // RTCP counts in words of four bytes.
    const line = Buffer.alloc((text.length + 4) & ~3, ' ');
    text.copy(line);
    line[line.length - 1] = NEWLINE;
    for (let at = 0; at < line.length; at += SEGMENT) this.queue.push(line.subarray(at, at + SEGMENT));
    this.flush();
  }

  receive(segment: Buffer): void {
    const newly = (segment.readInt32BE(4) - this.acknowledged) | 0;
    if (newly > 0) {
      this.queue.splice(0, newly);
      this.acknowledged = (this.acknowledged + newly) | 0;
      this.inFlight = Math.max(0, this.inFlight - newly);
      this.wait = RESEND_MS.first;
      this.timer.cancel();
      this.flush();
    }
    if (segment.length === HEADER) return;
    const isNext = segment.readInt32BE(0) === this.expected;
    if (isNext) this.expected = (this.expected + 1) | 0;
    this.acknowledge();
    if (!isNext) return;
    this.partial.push(Buffer.from(segment.subarray(HEADER)));
    if (segment.at(-1) === NEWLINE)
      this.deliver(JSON.parse(Buffer.concat(this.partial.splice(0)).toString()));
  }

  /** Also serves as a sign of life. */
  acknowledge(): void {
    this.emit(0, Buffer.alloc(0));
  }

  resend(): void {
    this.inFlight = 0;
    this.flush();
  }

  close(): void {
    this.timer.cancel();
  }

  private flush(): void {
    for (const body of this.queue.slice(this.inFlight, WINDOW))
      this.emit(this.acknowledged + this.inFlight++, body);
    if (this.queue.length > 0 && !this.timer.armed) this.timer.after(this.wait);
  }

  private emit(number: number, body: Buffer): void {
    const header = Buffer.alloc(HEADER);
    header.writeInt32BE(number | 0, 0);
    header.writeInt32BE(this.expected, 4);
    this.transmit(Buffer.concat([header, body]));
  }
}
