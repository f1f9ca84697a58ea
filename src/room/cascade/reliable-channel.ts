import type { Timeline, Timer } from '../../base/timeline.ts';

/** A segment starts with its own number and the number of the segment expected in return. */
const HEADER = 8;
const SEGMENT_BYTES = 1000;
const RESEND_MS = { first: 100, longest: 1000 };
/** Within a message, one segment in this many is acknowledged. A window holds at least twice as many. */
const ACKNOWLEDGE_EVERY = 16;
const NEWLINE = 10;

/**
 * Delivers messages once and in order over datagrams. Each message is a line of JSON, cut into numbered
 * segments. After a loss, every unacknowledged segment is sent again (go-back-N).
 */
export class ReliableChannel<Message> {
  /**
   * The unacknowledged segments. The first has the number `acknowledged`, and `inFlight` of them have been
   * sent.
   */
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
    private readonly deliver: (message: Message) => void,
    /** How many segments may be unacknowledged. */
    private readonly window = 32,
  ) {
    this.timer = timeline.timer(() => {
      this.wait = Math.min(2 * this.wait, RESEND_MS.longest);
      this.resend();
    });
  }

  send(message: Message): void {
    const text = Buffer.from(JSON.stringify(message));
    // The line is padded, because an RTCP packet's length is a multiple of four bytes.
    const line = Buffer.alloc((text.length + 4) & ~3, ' ');
    text.copy(line);
    line[line.length - 1] = NEWLINE;
    for (let at = 0; at < line.length; at += SEGMENT_BYTES)
      this.queue.push(line.subarray(at, at + SEGMENT_BYTES));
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
    const endsMessage = segment.at(-1) === NEWLINE;
    if (!isNext || endsMessage || this.expected % ACKNOWLEDGE_EVERY === 0) this.acknowledge();
    if (!isNext) return;
    this.partial.push(Buffer.from(segment.subarray(HEADER)));
    if (endsMessage) this.deliver(JSON.parse(Buffer.concat(this.partial.splice(0)).toString()));
  }

  /** Sends an acknowledgement alone, which also serves as a keep-alive. */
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
    for (const body of this.queue.slice(this.inFlight, this.window))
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
