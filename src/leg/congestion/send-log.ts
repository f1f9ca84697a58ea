import type { Timeline } from '../../base/timeline.ts';
import type { PacketResult } from '../../congestion/signal.ts';
import { CE } from '../../wire/datagram.ts';
import { fromCompactDelay } from '../../wire/ntp.ts';
import type { Sequence, Ssrc } from '../../wire/numbers.ts';
import { AGE_OVER_RANGE } from '../../wire/rtcp/ccfb.ts';
import type { CongestionFeedback, TransportFeedback } from '../../wire/rtcp/packets.ts';

/** Packets remembered: a second's worth at 40 Mbit/s. A power of two. */
const SLOTS = 4096;
const [EMPTY, AWAITED, MARKED_BY_WEIR, ANSWERED] = [0, 1, 2, 3];
const REFERENCE_UNIT_MS = 64;
/** When the clocks in the two kinds of feedback wrap, in ms. */
const TRANSPORT_PERIOD = 2 ** 24 * REFERENCE_UNIT_MS;
const REPORT_PERIOD = 2 ** 16 * 1000;

export const UNKNOWN = -1;

/** A receiver's clock, with its wraps taken out. */
export class RemoteClock {
  private offset: number | undefined;

  unwrap(time: number, period: number, now: number): number {
    const wraps = Math.round((now + (this.offset ?? time - now) - time) / period);
    this.offset = time + wraps * period - now;
    return time + wraps * period;
  }
}

/** Numbers a session's packets as they leave, and turns either kind of feedback on them into results. */
export class SendLog {
  private readonly times = new Float64Array(SLOTS);
  private readonly sizes = new Uint16Array(SLOTS);
  private readonly states = new Uint8Array(SLOTS);
  private readonly ssrcs = new Int32Array(SLOTS);
  private readonly sequences = new Uint16Array(SLOTS);
  /** By SSRC, the transport-wide number of each RTP sequence number. */
  private readonly numbers = new Map<number, Uint16Array>();

  /** `next` is the transport-wide number of the next packet. */
  constructor(public next: Sequence) {}

  /** Gives the packet the number `next`. */
  add(ssrc: Ssrc, sequence: Sequence, bytes: number, markedByWeir: boolean, { now }: Timeline): void {
    let numbers = this.numbers.get(ssrc | 0);
    if (!numbers) {
      numbers = new Uint16Array(SLOTS);
      this.numbers.set(ssrc | 0, numbers);
    }
    const slot = this.next & (SLOTS - 1);
    numbers[sequence & (SLOTS - 1)] = this.next;
    this.times[slot] = now;
    this.sizes[slot] = bytes;
    this.states[slot] = markedByWeir ? MARKED_BY_WEIR : AWAITED;
    this.ssrcs[slot] = ssrc;
    this.sequences[slot] = sequence;
    this.next = (this.next + 1) & 0xffff;
  }

  /** The number that a packet was last sent under, or `UNKNOWN`. */
  numberOf(ssrc: Ssrc, sequence: Sequence): Sequence {
    const number = this.numbers.get(ssrc | 0)?.[sequence & (SLOTS - 1)];
    if (number === undefined || !this.remembers(number)) return UNKNOWN;
    const slot = number & (SLOTS - 1);
    return this.ssrcs[slot] === (ssrc | 0) && this.sequences[slot] === sequence ? number : UNKNOWN;
  }

  forget(ssrc: Ssrc): void {
    this.numbers.delete(ssrc | 0);
  }

  /** The news in a message, in the order sent. A packet counts once, so one that is reordered counts as lost. */
  read(feedback: TransportFeedback | CongestionFeedback, clock: RemoteClock, now: number): PacketResult[] {
    const results: PacketResult[] = [];
    if (feedback.type === 'transport-cc') {
      const reference = clock.unwrap(feedback.referenceTime * REFERENCE_UNIT_MS, TRANSPORT_PERIOD, now);
      feedback.arrivals.forEach((offset, index) => {
        const arrival = offset === null ? undefined : reference + offset;
        this.answer(results, (feedback.baseSequence + index) & 0xffff, arrival, false);
      });
      return results;
    }
    const reportTime = clock.unwrap(fromCompactDelay(feedback.reportTime), REPORT_PERIOD, now);
    for (const { media, beginSequence, packets } of feedback.blocks) {
      packets.forEach((packet, index) => {
        const age = packet && packet.age < AGE_OVER_RANGE ? packet.age / 1.024 : Number.NaN;
        const number = this.numberOf(media, (beginSequence + index) & 0xffff);
        this.answer(results, number, packet ? reportTime - age : undefined, packet?.ecn === CE);
      });
    }
    return results.sort((a, b) => a.sent - b.sent || a.arrival - b.arrival || 0);
  }

  private remembers(number: Sequence): boolean {
    return ((this.next - 1 - number) & 0xffff) < SLOTS && this.states[number & (SLOTS - 1)] !== EMPTY;
  }

  private answer(
    results: PacketResult[],
    number: Sequence,
    arrival: number | undefined,
    marked: boolean,
  ): void {
    const slot = number & (SLOTS - 1);
    const state = this.states[slot];
    if (number === UNKNOWN || !this.remembers(number) || state === ANSWERED) return;
    this.states[slot] = ANSWERED;
    results.push({
      sent: this.times[slot] as number,
      arrival: arrival ?? Number.NaN,
      bytes: this.sizes[slot] as number,
      lost: arrival === undefined,
      // Weir's own mark says nothing of the path.
      marked: marked && state !== MARKED_BY_WEIR,
    });
  }
}
