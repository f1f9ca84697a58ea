import { CE, ECT0, ECT1, NOT_ECT } from '../../wire/datagram.ts';
import {
  type ExtendedSequence,
  firstExtended,
  type Sequence,
  sequenceDistance,
  timestampDistance,
} from '../../wire/numbers.ts';
import type { EcnCounters, ReportBlock } from '../../wire/rtcp/packets.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import { extrapolate, type Totals, totalsAfter } from '../continuity/cumulative-counts.ts';
import { addCounts, NO_COUNTS } from '../ecn/counters.ts';

/** The largest jumps ahead and back that count as loss and reordering (RFC 3550 §A.1). */
const MAX_DROPOUT = 3000;
const MAX_MISORDER = 100;
/** How many packets are remembered, for detecting duplicates and for loss reports. A power of two. */
export const HISTORY = 1024;
/** How old, by its timestamp, a packet may be and still pass for a late one. */
const MAX_LATENESS_MS = 10_000;
/** A run of seemingly late packets this long, with nothing newer, is a sender that started over. */
const RESTART_RUN = { packets: 8, ms: 200 };

/**
 * The same, for audio packets that seem to be duplicates. Nothing repeats a run of those at their own pace.
 */
const REPEAT_RUN = { packets: 3, ms: 30 };

const RECEIVED = 4;
const COUNTER_OF = { [NOT_ECT]: 'notEct', [ECT1]: 'ect1', [ECT0]: 'ect0', [CE]: 'ce' } as const;

/**
 * `stray`: far from the sequence, and so not counted. `restart`: the packet that confirms
 * a new sequence; the numbers that it jumped over are not losses.
 */
export type Arrival = 'fresh' | 'late' | 'duplicate' | 'stray' | 'restart';

/** Reception statistics for one SSRC (RFC 3550 §6.4.1, RFC 6679 §5.1). */
export class Reception {
  /** The last packet's extended sequence number. It goes on rising when the sender restarts its numbers. */
  sequence: ExtendedSequence;
  highest: ExtendedSequence;
  /** The lowest number that has been expected since the last restart. */
  first: ExtendedSequence;
  /** How many packets the last one left missing behind it. */
  gap = 0;
  expected = 0;
  /** Packets received, duplicates included, as RFC 3550 counts them. */
  received = 0;
  duplicates = 0;
  /** Packets by ECN codepoint. Those without a mark are the rest, and so cost nothing to count. */
  private readonly marks = [0, 0, 0, 0];
  /** In ms, so that it carries across a change of clock rate. */
  jitter = 0;
  /** Per packet: 0, or RECEIVED and its mark. */
  private readonly history = new Uint8Array(HISTORY);
  private highestTimestamp = 0;
  /** Whether the next packet is taken to follow the last without loss, whatever its number. */
  private jumping = false;
  /** The totals that it last went on from, and what they add to its own counts in reports. */
  private inherited: Totals | undefined;
  private carried: EcnCounters = NO_COUNTS;
  /** Of the packet that jitter was last measured by. */
  private timedArrival = 0;
  private timedTimestamp = 0;
  private timedClockRate = 0;
  /** The latest run of consecutive packets that are all far from `highest`. */
  private run: { next: Sequence; packets: number; since: number } | undefined;

  /**
   * Audio's timestamps rise with its sequence numbers, which lets even a small jump back be told from
   * lateness.
   */
  constructor(
    first: RtpPacket,
    private readonly isAudio = false,
  ) {
    this.sequence = this.first = firstExtended(first.sequence);
    this.highest = first.sequence - 1;
    this.highestTimestamp = first.timestamp | 0;
  }

  /** Negative when duplicates outnumber losses. */
  get lost(): number {
    return this.expected - this.received;
  }

  /** `timed` is false for packets whose timestamp is not their sending time, such as DTMF. */
  accept(packet: RtpPacket, clockRate: number, timed: boolean): Arrival {
    if (this.jumping) this.jumpTo(packet.sequence);
    const distance = sequenceDistance(packet.sequence, this.highest);
    this.sequence = this.highest + distance;
    this.gap = 0;
    let arrival: Arrival = distance > 0 ? 'fresh' : 'late';
    if (distance >= MAX_DROPOUT || distance < -MAX_MISORDER || (distance <= 0 && this.isAudio && timed)) {
      arrival = this.judgeJump(packet, distance, clockRate);
      if (arrival === 'stray') return arrival;
    }
    if (arrival === 'restart') {
      this.sequence = this.first = this.highest + (distance & 0xffff);
      this.highest = this.sequence - 1;
      this.history.fill(0);
      this.timedClockRate = 0;
    }
    if (arrival !== 'late') {
      this.advance();
      if (timed || arrival === 'restart') this.highestTimestamp = packet.timestamp | 0;
    } else if (this.has(this.sequence)) {
      arrival = 'duplicate';
      this.duplicates++;
    } else if (this.sequence < this.first) {
      this.expected += this.first - this.sequence;
      this.first = this.sequence;
    }
    this.received++;
    if (packet.ecn !== NOT_ECT) (this.marks[packet.ecn] as number)++;
    if (arrival === 'duplicate') return arrival;
    this.history[this.sequence & (HISTORY - 1)] = RECEIVED | packet.ecn;
    if (timed) this.measureJitter(packet, clockRate);
    return arrival;
  }

  /** Goes on from the totals of the same SSRC, as an earlier stream or another relay counted them. */
  continueFrom(totals: Totals): void {
    this.inherited = totals;
    this.carried = addCounts(totals.counters, this.ownCounters(), -1);
    this.highest = totals.highest;
    this.sequence = this.first = totals.highest + 1;
    this.history.fill(0);
    this.jumping = false;
  }

  /** The packets before the next were withheld or went unseen, as during a hold, and are not losses. */
  expectJump(): void {
    this.jumping = true;
  }

  /** The figures that reports give, up to and including `sequence`. */
  totals(sequence: ExtendedSequence = this.highest): Totals {
    return totalsAfter(this.inherited, sequence, this.ecnCounters(sequence));
  }

  /** Whether a packet within the last `HISTORY` arrived. */
  has(sequence: ExtendedSequence): boolean {
    const age = this.highest - sequence;
    return age >= 0 && age < HISTORY && this.history[sequence & (HISTORY - 1)] !== 0;
  }

  /** A report block's figures (RFC 3550 §A.3). `before` is how things stood at the previous one. */
  report(
    clockRate: number,
    before = { expected: 0, received: 0 },
  ): Pick<ReportBlock, 'fractionLost' | 'lost' | 'highestSequence' | 'jitter'> {
    const expected = this.expected - before.expected;
    const lostNow = expected - (this.received - before.received);
    return {
      fractionLost: lostNow > 0 ? Math.floor((256 * lostNow) / expected) : 0,
      lost: this.lost + this.carried.lost - this.carried.duplicates,
      highestSequence: this.highest >>> 0,
      jitter: Math.round((this.jitter * clockRate) / 1000),
    };
  }

  /** The ECN counters of the packets that this stream itself has seen. */
  ownCounters(): EcnCounters {
    const { duplicates } = this;
    const [, ect1 = 0, ect0 = 0, ce = 0] = this.marks;
    return {
      ect0,
      ect1,
      ce,
      notEct: this.received - ect1 - ect0 - ce,
      lost: this.lost + duplicates,
      duplicates,
    };
  }

  /** The SSRC's ECN counters up to and including `sequence`, as nearly as the recent packets tell. */
  ecnCounters(sequence: ExtendedSequence = this.highest): EcnCounters {
    const counters = addCounts(this.ownCounters(), this.carried);
    for (let at = Math.max(sequence + 1, this.first, this.highest - HISTORY + 1); at <= this.highest; at++) {
      const fate = this.history[at & (HISTORY - 1)] as number;
      counters[fate === 0 ? 'lost' : COUNTER_OF[(fate & 3) as keyof typeof COUNTER_OF]]--;
    }
    return counters;
  }

  private jumpTo(sequence: Sequence): void {
    const totals = this.totals();
    const highest = this.highest + ((sequence - this.highest - 1) & 0xffff);
    const hasHistory = this.inherited !== undefined || this.received > 0;
    this.continueFrom({
      ...totals,
      highest,
      counters: hasHistory ? extrapolate(totals, highest) : NO_COUNTS,
    });
    this.timedClockRate = 0;
  }

  private advance(): void {
    const from = Math.max(this.highest + 1, this.sequence - HISTORY);
    for (let missing = from; missing < this.sequence; missing++) this.history[missing & (HISTORY - 1)] = 0;
    this.gap = this.sequence - this.highest - 1;
    this.expected += this.gap + 1;
    this.highest = this.sequence;
    this.run = undefined;
  }

  /**
   * Classifies a packet that is far from `highest`. RFC 3550 §A.1 takes any two consecutive packets after a
   * jump for a restart. A burst of retransmissions looks the same, so packets that could be merely late must
   * go on for longer.
   */
  private judgeJump(packet: RtpPacket, distance: number, clockRate: number): Arrival {
    this.run ??= { next: -1, packets: 0, since: 0 };
    const { run } = this;
    if (packet.sequence !== run.next) {
      run.packets = 0;
      run.since = packet.arrival;
    }
    run.packets++;
    run.next = (packet.sequence + 1) & 0xffff;
    const age = (timestampDistance(this.highestTimestamp, packet.timestamp) * 1000) / clockRate;
    if (distance > 0 || distance <= -HISTORY || age < 0 || age > MAX_LATENESS_MS) {
      return run.packets > 1 ? 'restart' : 'stray';
    }
    const needed = this.isAudio && this.has(this.sequence) ? REPEAT_RUN : RESTART_RUN;
    return run.packets >= needed.packets && packet.arrival - run.since >= needed.ms ? 'restart' : 'late';
  }

  /** The timestamp difference counts in the earlier packet's clock (RFC 7160 §4.3). */
  private measureJitter(packet: RtpPacket, clockRate: number): void {
    if (this.timedClockRate > 0) {
      const sent = (timestampDistance(packet.timestamp, this.timedTimestamp) * 1000) / this.timedClockRate;
      const deviation = Math.abs(packet.arrival - this.timedArrival - sent);
      // Anything larger is a break in the sender's clock, not the network.
      if (deviation < MAX_LATENESS_MS) this.jitter += (deviation - this.jitter) / 16;
    }
    this.timedArrival = packet.arrival;
    this.timedTimestamp = packet.timestamp | 0;
    this.timedClockRate = clockRate;
  }
}
