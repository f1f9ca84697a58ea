import type { Timer } from '../../base/timeline.ts';
import { CE, type Ecn } from '../../wire/datagram.ts';
import { compactNtp, toNtp } from '../../wire/ntp.ts';
import { type ExtendedSequence, extendSequence, type Ssrc } from '../../wire/numbers.ts';
import type { CongestionFeedback } from '../../wire/rtcp/packets.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import type { ReceiveStream } from '../receive/receive-stream.ts';
import type { RtpSession } from '../rtp-session.ts';

type Block = CongestionFeedback['blocks'][number];

/** Audio alone is reported on less often, or the feedback would rival it in size. */
const INTERVAL_MS = { audio: 100, video: 50 };
/** Arrivals remembered per stream. A power of two. */
const WINDOW = 512;
/** What is left of the MTU beside the longest CNAME, an empty report and the message's own header. */
const MAX_BLOCK_BYTES = 900;
const BLOCK_HEADER = 8;
/** A receiver whose feedback was passed on this lately is taken to be still giving it. */
const RELAY_PATIENCE_MS = 1000;

/** When one stream's latest packets came, and with what marks. */
export class Arrivals {
  /** When a translator last passed on a receiver's own feedback, which makes Weir's needless. */
  relayedAt = Number.NEGATIVE_INFINITY;
  /** NaN for a packet that has not come. */
  private readonly times = new Float64Array(WINDOW).fill(Number.NaN);
  private readonly marks = new Uint8Array(WINDOW);
  private highest: ExtendedSequence;
  /** The first packet that the next block covers. */
  private begin: ExtendedSequence;
  private afterStray: ExtendedSequence | undefined;

  constructor(
    private readonly media: Ssrc,
    first: RtpPacket,
  ) {
    this.begin = this.highest = first.sequence & 0xffff;
  }

  get unreported(): number {
    return this.highest + 1 - this.begin;
  }

  /** RFC 8888 §3.1: a duplicate keeps the first time and any CE, and a late packet is reported again. */
  note({ sequence: wire, arrival, ecn }: RtpPacket): void {
    const { times, marks } = this;
    const sequence = extendSequence(wire, this.highest);
    // One packet from long ago is merely late. The next after it shows that the numbering began again.
    const isStray = this.highest - sequence >= WINDOW && sequence !== this.afterStray;
    this.afterStray = isStray ? sequence + 1 : undefined;
    if (isStray) return;
    if (Math.abs(sequence - this.highest) >= WINDOW) {
      times.fill(Number.NaN);
      this.begin = this.highest = sequence;
    }
    for (; this.highest < sequence; this.highest++) times[(this.highest + 1) & (WINDOW - 1)] = Number.NaN;
    const slot = sequence & (WINDOW - 1);
    const first = Number.isNaN(times[slot]);
    if (!first && (ecn !== CE || marks[slot] === CE)) return;
    if (first) times[slot] = arrival;
    marks[slot] = ecn;
    this.begin = Math.max(Math.min(this.begin, sequence), this.highest + 1 - WINDOW);
  }

  /** The mark that a recent packet came with. */
  markOf(sequence: number): Ecn {
    return this.marks[sequence & (WINDOW - 1)] as Ecn;
  }

  take(now: number): Block {
    const { begin } = this;
    const packets = Array.from({ length: this.unreported }, (_, index) => {
      const age = now - (this.times[(begin + index) & (WINDOW - 1)] as number);
      return Number.isNaN(age)
        ? null
        : { ecn: this.markOf(begin + index), age: Math.max(0, Math.round(age * 1.024)) };
    });
    this.begin = this.highest + 1;
    return { media: this.media, beginSequence: begin & 0xffff, packets };
  }
}

/** Tells a session's senders what became of each of their packets (RFC 8888). */
export class CongestionFeedbackSender {
  private readonly timer: Timer;

  constructor(private readonly session: RtpSession) {
    this.timer = session.timeline.timer(() => this.send());
  }

  note(stream: ReceiveStream, packet: RtpPacket): void {
    stream.arrivals ??= new Arrivals(stream.ssrc, packet);
    stream.arrivals.note(packet);
    const wait = stream.arrivals.unreported > WINDOW / 2 ? 0 : INTERVAL_MS[stream.kind];
    const due = this.session.timeline.now + wait;
    if (due < this.timer.deadline) this.timer.at(due);
  }

  close(): void {
    this.timer.cancel();
  }

  private send(): void {
    const { session } = this;
    const { now } = session.timeline;
    const blocks = [...session.streams()].flatMap(({ arrivals }) => {
      const block = arrivals?.take(now);
      return arrivals && block && now - arrivals.relayedAt > RELAY_PATIENCE_MS ? [block] : [];
    });
    const messages = splitFeedback(session.ssrc, compactNtp(toNtp(now)), blocks);
    if (messages.length > 0) session.sendFeedback(messages);
  }
}

/** As few messages as fit the MTU, none with two blocks about one stream. */
export function splitFeedback(
  ssrc: Ssrc,
  reportTime: number,
  blocks: readonly Block[],
): CongestionFeedback[] {
  const messages: CongestionFeedback[] = [];
  let room = 0;
  for (const { media, beginSequence, packets } of blocks) {
    for (let at = 0; at < packets.length; ) {
      let message = messages.at(-1);
      if (!message || room <= BLOCK_HEADER || message.blocks.some((block) => block.media === media)) {
        message = { type: 'ccfb', ssrc, reportTime, blocks: [] };
        messages.push(message);
        room = MAX_BLOCK_BYTES;
      }
      const part = packets.slice(at, at + (room - BLOCK_HEADER) / 2);
      message.blocks.push({ media, beginSequence: (beginSequence + at) & 0xffff, packets: part });
      room -= BLOCK_HEADER + 4 * Math.ceil(part.length / 2);
      at += part.length;
    }
  }
  return messages;
}
