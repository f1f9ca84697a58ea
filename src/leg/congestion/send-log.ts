import type { Timeline } from '../../base/timeline.ts';
import { LOST, MARKED, PacketResults, UNREPORTED } from '../../congestion/packet-results.ts';
import { CE } from '../../wire/datagram.ts';
import { fromCompactDelay } from '../../wire/ntp.ts';
import type { Sequence, Ssrc } from '../../wire/numbers.ts';
import {
  AGE_OVER_RANGE,
  AGE_UNITS_PER_MS,
  ageOf,
  type CcfbMessage,
  ecnOf,
  isReceived,
  NOT_COVERED,
  PASSED,
} from '../../wire/rtcp/ccfb.ts';
import { REFERENCE_UNIT_MS, type TransportCcMessage } from '../../wire/rtcp/transport-cc.ts';

/** How many packets are remembered: a second's worth at 40 Mbit/s. A power of two. */
const SLOTS = 4096;
/** A packet's entry is 16 bytes, so that logging it touches one cache line. These are the offsets in it. */
const TIME = 0;
const SSRC = 8;
const SEQUENCE = 12;
const SIZE_AND_FLAGS = 14;
const ENTRY_BYTES = 16;
/** The size takes the low 12 bits, and is 0 in an entry that was never used. */
const SIZE = 0xfff;
const AWAITED = 0x1000;
const MARKED_BY_WEIR = 0x2000;
/**
 * RFC 8888 feedback never covers a stream's last packets if they are lost. They are awaited for this long, in
 * ms.
 */
const OVERTAKEN_MS = 1000;
/** When the clocks in the two kinds of feedback wrap, in ms. */
const TRANSPORT_CC_PERIOD = 2 ** 24 * REFERENCE_UNIT_MS;
const CCFB_PERIOD = 2 ** 16 * 1000;

export const UNKNOWN = -1;

const results = new PacketResults(SLOTS);

/** Turns the wrapping times in a receiver's feedback into times that do not wrap. */
export class RemoteClock {
  /** From Weir's clock to the receiver's, at the last feedback. */
  private offset = Number.NaN;

  unwrap(time: number, period: number, now: number): number {
    const wraps = Number.isNaN(this.offset) ? 0 : Math.round((now + this.offset - time) / period);
    this.offset = time + wraps * period - now;
    return time + wraps * period;
  }
}

/**
 * Numbers a session's packets as they leave, and matches either kind of per-packet feedback to them. The
 * results are valid until the next message is read. Each packet has one result, so one that is reported late
 * stays lost.
 */
export class SendLog {
  private readonly entries = new DataView(new ArrayBuffer(SLOTS * ENTRY_BYTES));
  /** The number of the oldest packet that feedback may still cover. */
  private oldest: Sequence;

  /** `next` is the transport-wide number of the next packet. */
  constructor(public next: Sequence) {
    this.oldest = next;
  }

  /** Logs a packet under the number `next`. `bytes` counts IP and UDP headers. */
  add(ssrc: Ssrc, sequence: Sequence, bytes: number, markedByWeir: boolean, timeline: Timeline): void {
    const { entries } = this;
    const at = offsetOf(this.next);
    entries.setFloat64(at + TIME, timeline.now, true);
    entries.setInt32(at + SSRC, ssrc, true);
    entries.setUint16(at + SEQUENCE, sequence, true);
    entries.setUint16(at + SIZE_AND_FLAGS, bytes | AWAITED | (markedByWeir ? MARKED_BY_WEIR : 0), true);
    this.next = (this.next + 1) & 0xffff;
  }

  /**
   * The number that a packet was last sent under, or `UNKNOWN`. It searches, and is meant for
   * retransmissions.
   */
  numberOf(ssrc: Ssrc, sequence: Sequence): Sequence {
    const { entries } = this;
    for (let age = 1; age <= SLOTS; age++) {
      const at = offsetOf(this.next - age);
      if (entries.getUint16(at + SIZE_AND_FLAGS, true) === 0) break;
      if (
        entries.getUint16(at + SEQUENCE, true) === sequence &&
        entries.getInt32(at + SSRC, true) === (ssrc | 0)
      )
        return (this.next - age) & 0xffff;
    }
    return UNKNOWN;
  }

  readTransportCc(message: TransportCcMessage, clock: RemoteClock, now: number): PacketResults {
    const reference = clock.unwrap(message.referenceTime * REFERENCE_UNIT_MS, TRANSPORT_CC_PERIOD, now);
    results.clear();
    // Any packets between the last message's and this one's were covered by a message that was lost.
    const skipped = (message.baseSequence - this.oldest) & 0xffff;
    const isInOrder = skipped < ((this.next - this.oldest) & 0xffff);
    const end = message.baseSequence + message.count;
    if (((this.next - end) & 0xffff) < SLOTS) this.oldest = end & 0xffff;
    for (let index = isInOrder ? -skipped : 0; index < message.count; index++) {
      const number = message.baseSequence + index;
      if (((this.next - 1 - number) & 0xffff) >= SLOTS || !this.isAwaited(number)) continue;
      const arrival = index < 0 ? Number.NaN : reference + (message.arrivals[index] as number);
      results.arrivals[results.count] = arrival;
      this.addResult(number, index < 0 ? UNREPORTED : Number.isNaN(arrival) ? LOST : 0);
    }
    return results;
  }

  /**
   * Looks each awaited packet up in the message, which gives the results of all streams in the order sent.
   */
  readCcfb(message: CcfbMessage, clock: RemoteClock, now: number): PacketResults {
    const { entries, next } = this;
    const reportTime = clock.unwrap(fromCompactDelay(message.reportTime), CCFB_PERIOD, now);
    if (((next - this.oldest) & 0xffff) > SLOTS) this.oldest = (next - SLOTS) & 0xffff;
    results.clear();
    for (let number = this.oldest; number !== next; number = (number + 1) & 0xffff) {
      if (!this.isAwaited(number)) continue;
      const at = offsetOf(number);
      const entry = message.find(entries.getInt32(at + SSRC, true), entries.getUint16(at + SEQUENCE, true));
      if (entry === NOT_COVERED) continue;
      const hasTime = entry !== PASSED && isReceived(entry) && ageOf(entry) < AGE_OVER_RANGE;
      results.arrivals[results.count] = hasTime ? reportTime - ageOf(entry) / AGE_UNITS_PER_MS : Number.NaN;
      this.addResult(
        number,
        entry === PASSED ? UNREPORTED : !isReceived(entry) ? LOST : ecnOf(entry) === CE ? MARKED : 0,
      );
    }
    if (results.count === 0) return results;

    const overtaken = (results.sent[results.count - 1] as number) - OVERTAKEN_MS;
    for (; this.oldest !== next; this.oldest = (this.oldest + 1) & 0xffff)
      if (this.isAwaited(this.oldest) && entries.getFloat64(offsetOf(this.oldest) + TIME, true) > overtaken)
        break;
    return results;
  }

  private isAwaited(number: number): boolean {
    return (this.entries.getUint16(offsetOf(number) + SIZE_AND_FLAGS, true) & AWAITED) !== 0;
  }

  /** Completes the result whose arrival time the caller has stored. */
  private addResult(number: number, flags: number): void {
    const { entries } = this;
    const at = offsetOf(number);
    const logged = entries.getUint16(at + SIZE_AND_FLAGS, true);
    entries.setUint16(at + SIZE_AND_FLAGS, logged & ~AWAITED, true);
    results.sent[results.count] = entries.getFloat64(at + TIME, true);
    results.bytes[results.count] = logged & SIZE;
    // A mark that Weir set itself says nothing of the path.
    const result = logged & MARKED_BY_WEIR ? flags & ~MARKED : flags;
    results.flags[results.count++] = result;
    if (result === LOST) results.lost++;
    else if (result === MARKED) results.marked++;
    else if (result === UNREPORTED) results.unreported++;
  }
}

function offsetOf(number: number): number {
  return (number & (SLOTS - 1)) * ENTRY_BYTES;
}
