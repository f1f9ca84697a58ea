import { CE, type Ecn } from '../../wire/datagram.ts';
import { compactNtp, toNtp } from '../../wire/ntp.ts';
import { type ExtendedSequence, extendSequence, type Ssrc } from '../../wire/numbers.ts';
import {
  AGE_UNITS_PER_MS,
  BLOCK_HEADER,
  CCFB_FORMAT,
  entryFor,
  MAX_BLOCK_BYTES,
  NOT_RECEIVED,
} from '../../wire/rtcp/ccfb.ts';
import { PACKET_TYPE, Writer } from '../../wire/rtcp/writer.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import { type FeedbackOutput, FeedbackSchedule } from './feedback-schedule.ts';

/** How many arrivals are remembered per stream. A power of two. */
const WINDOW = 512;
/** A receiver whose feedback a translator passed on within this many ms is taken to be still giving it. */
const RELAYED_FOR_MS = 1000;
/** A CE mark is reported within this many ms, so that its sender can slow down before the queue overflows. */
const MARK_REPORT_MS = 50;
/** The RTCP header and the sender's SSRC before the blocks, and the report time after them. */
const MESSAGE_HEADER = 8;
const MESSAGE_TRAILER = 4;

const encoded = Buffer.alloc(MESSAGE_HEADER + MAX_BLOCK_BYTES + MESSAGE_TRAILER);

/** Records when one stream's latest packets came, and with what ECN marks. */
export class Arrivals {
  /** When a translator last passed on a receiver's own feedback, which makes Weir's needless. */
  private relayedAt = Number.NEGATIVE_INFINITY;
  /** The first packet that Weir has left to a receiver, and that no receiver has reported on. */
  private awaited: ExtendedSequence | undefined;
  /** By sequence number; NaN for a packet that has not come. */
  private readonly times = new Float64Array(WINDOW).fill(Number.NaN);
  private readonly marks = new Uint8Array(WINDOW);
  private highest: ExtendedSequence;
  /** The first packet that the next block covers. */
  private begin: ExtendedSequence;
  /** After a packet from far behind, the number that would follow it. */
  private afterStray: ExtendedSequence | undefined;

  constructor(
    private readonly media: Ssrc,
    first: RtpPacket,
  ) {
    this.highest = (first.sequence & 0xffff) + 0x1_0000 - 1;
    this.begin = this.highest + 1;
  }

  get unreported(): number {
    return this.highest + 1 - this.begin;
  }

  /**
   * A duplicate keeps the first time and any CE mark, and a late packet is reported again (RFC 8888 §3.1).
   */
  note(packet: RtpPacket): void {
    const { times, marks } = this;
    const { ecn } = packet;
    const sequence = extendSequence(packet.sequence, this.highest);
    // One packet from long ago is merely late. If the next follows it, the sender has restarted its
    // numbering.
    const isStray = this.highest - sequence >= WINDOW && sequence !== this.afterStray;
    this.afterStray = isStray ? sequence + 1 : undefined;
    if (isStray) return;
    if (Math.abs(sequence - this.highest) >= WINDOW) {
      times.fill(Number.NaN);
      this.begin = this.highest = sequence;
    }
    for (; this.highest < sequence; this.highest++) times[(this.highest + 1) & (WINDOW - 1)] = Number.NaN;
    const slot = sequence & (WINDOW - 1);
    const isFirst = Number.isNaN(times[slot]);
    if (!isFirst && (ecn !== CE || marks[slot] === CE)) return;
    if (isFirst) times[slot] = packet.arrival;
    marks[slot] = ecn;
    this.begin = Math.max(Math.min(this.begin, sequence), this.highest + 1 - WINDOW);
  }

  /** The mark that a recent packet came with. */
  markOf(sequence: number): Ecn {
    return this.marks[sequence & (WINDOW - 1)] as Ecn;
  }

  /** Writes a block about the oldest unreported packets, `maxEntries` at most. */
  writeBlock(out: Writer, maxEntries: number, now: number): void {
    const count = Math.min(this.unreported, maxEntries);
    out.u32(this.media).u16(this.begin).u16(count);
    for (const end = this.begin + count; this.begin < end; this.begin++) {
      const age = AGE_UNITS_PER_MS * (now - (this.times[this.begin & (WINDOW - 1)] as number));
      out.u16(
        Number.isNaN(age) ? NOT_RECEIVED : entryFor(this.markOf(this.begin), Math.max(0, Math.round(age))),
      );
    }
    out.align();
  }

  /** Notes that a translator has passed on a receiver's block about `count` packets from `first`. */
  noteRelayed(first: number, count: number, now: number): void {
    const begin = extendSequence(first, this.highest);
    // After a pause, Weir reports the withheld packets before it leaves the rest to the receiver.
    if (this.awaited === undefined && begin > this.begin) return;
    this.awaited = Math.max(this.awaited ?? this.begin, begin + count);
    this.relayedAt = now;
  }

  /** Has Weir report again without waiting, because a receiver has stopped getting the stream. */
  endRelaying(): void {
    this.relayedAt = Number.NEGATIVE_INFINITY;
  }

  /**
   * Chooses where the next block begins: nowhere while a receiver reports, and afterwards where it left off.
   */
  prepare(now: number): void {
    if (this.awaited === undefined) return;
    const end = this.highest + 1;
    const relaying = now - this.relayedAt <= RELAYED_FOR_MS;
    this.begin = relaying ? end : Math.min(end, Math.max(this.awaited, end - WINDOW));
    if (!relaying) this.awaited = undefined;
  }
}

/** Tells a session's senders what became of each of their packets (RFC 8888). */
export class CongestionFeedbackSender {
  /** The streams that have unreported packets. */
  private readonly pending: Arrivals[] = [];
  private readonly schedule: FeedbackSchedule;

  constructor(private readonly output: FeedbackOutput) {
    this.schedule = new FeedbackSchedule(output.timeline, () => this.send());
  }

  note(stream: { readonly ssrc: Ssrc; arrivals: Arrivals | undefined }, packet: RtpPacket): void {
    stream.arrivals ??= new Arrivals(stream.ssrc, packet);
    const { arrivals } = stream;
    const wasPending = arrivals.unreported > 0;
    arrivals.note(packet);
    if (arrivals.unreported === 0) return;
    if (!wasPending) this.pending.push(arrivals);
    this.schedule.note(packet.end - packet.start);
    if (arrivals.unreported > WINDOW / 2) this.schedule.within(0);
    else if (packet.ecn === CE) this.schedule.within(MARK_REPORT_MS);
  }

  close(): void {
    this.schedule.close();
  }

  private send(): void {
    const { pending, output } = this;
    const { now } = output.timeline;
    for (const arrivals of pending) arrivals.prepare(now);
    while (pending.some(({ unreported }) => unreported > 0)) {
      const out = new Writer(encoded);
      out.packet(PACKET_TYPE.transportFeedback, CCFB_FORMAT, () => this.writeMessage(out, now));
      output.sendEncodedFeedback(encoded.subarray(0, out.length));
    }
    pending.length = 0;
  }

  /** Writes as much as fits one datagram, with no more than one block about each stream. */
  private writeMessage(out: Writer, now: number): void {
    out.u32(this.output.ssrc);
    for (const arrivals of this.pending) {
      const room = MESSAGE_HEADER + MAX_BLOCK_BYTES - out.length - BLOCK_HEADER;
      if (room > 0 && arrivals.unreported > 0) arrivals.writeBlock(out, room / 2, now);
    }
    out.u32(compactNtp(toNtp(now)));
  }
}
