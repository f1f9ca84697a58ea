import { NOT_ECT } from '../../wire/datagram.ts';
import { type Sequence, type Ssrc, sequenceDistance } from '../../wire/numbers.ts';
import { type CcfbMessage, ecnOf, isReceived } from '../../wire/rtcp/ccfb.ts';
import type { EcnCounters } from '../../wire/rtcp/packets.ts';
import { countsSince, NO_COUNTS, runsBackwards, span } from './counters.ts';

/** How many packets are remembered. A report is about one round trip behind the newest packet. */
const HISTORY = 2048;
const MAX_REPORTERS = 16;

const UNSENT = 0;
const PLAIN = 1;
const MARKED = 2;

interface Sent {
  sentMarked: number;
  sentPlain: number;
}

/** Counts for a range of packets: how many were sent with and without a mark, and how many arrived so. */
export interface Evidence extends Sent {
  gotMarked: number;
  gotPlain: number;
}

export function noEvidence(): Evidence {
  return { sentMarked: 0, sentPlain: 0, gotMarked: 0, gotPlain: 0 };
}

/**
 * Records which packets of one SSRC were sent with an ECN mark, so that the receiver's reports can be
 * compared with that. Recording a packet allocates nothing.
 */
export class MarkLedger {
  private readonly history = new Uint8Array(HISTORY);
  private sentMarked = 0;
  private sentPlain = 0;
  private acknowledged = 0;
  private readonly reporters = new Map<Ssrc, Sent & { counters: EcnCounters }>();

  constructor(private highest: Sequence) {}

  /**
   * Returns whether the packet was marked, or undefined if it has not been sent. A retransmission must be
   * marked as the original was (RFC 6679 §7.2.1).
   */
  wasMarked(sequence: Sequence): boolean | undefined {
    const entry = this.entry(sequence);
    return entry === UNSENT ? undefined : entry === MARKED;
  }

  record(sequence: Sequence, marked: boolean): void {
    const { history } = this;
    const ahead = sequenceDistance(sequence, this.highest);
    if (Math.abs(ahead) >= HISTORY) history.fill(UNSENT);
    else for (let step = 0; step < ahead; step++) history[(sequence - step) & (HISTORY - 1)] = UNSENT;
    if (ahead > 0 || ahead <= -HISTORY) this.highest = sequence;

    const slot = sequence & (HISTORY - 1);
    if (history[slot] !== UNSENT) return;
    history[slot] = marked ? MARKED : PLAIN;
    if (marked) this.sentMarked++;
    else this.sentPlain++;
  }

  /** Notes that a receiver has got as far as `highest`. Returns how many marked packets that newly covers. */
  acknowledge(highest: number): number {
    const covered = Math.max(0, (this.sentThrough(highest)?.sentMarked ?? 0) - this.acknowledged);
    this.acknowledged += covered;
    return covered;
  }

  /**
   * Compares a report with the same reporter's previous one. Returns undefined if it is out of date or cannot
   * be true.
   */
  compare(reporter: Ssrc, highest: number, counters: EcnCounters): Evidence | undefined {
    const sent = this.sentThrough(highest);
    if (!sent) return undefined;
    const known = this.reporters.get(reporter);
    if (
      !known &&
      (runsBackwards(countsSince(counters, NO_COUNTS)) || span(counters) > sent.sentMarked + sent.sentPlain)
    ) {
      // The counters cover packets from before a hold or a restart, so they can only serve as a baseline.
      this.remember(reporter, sent, counters);
      return noEvidence();
    }
    const before = known ?? { sentMarked: 0, sentPlain: 0, counters: NO_COUNTS };
    const sentMarked = sent.sentMarked - before.sentMarked;
    const sentPlain = sent.sentPlain - before.sentPlain;
    if (sentMarked < 0 || sentPlain < 0) return undefined;
    const change = countsSince(counters, before.counters);
    const gotMarked = change.ect0 + change.ect1 + change.ce;
    const possible =
      !runsBackwards(change) &&
      gotMarked + change.notEct - change.duplicates <= sent.sentMarked + sent.sentPlain;
    if (!possible) {
      // The receiver has reset its counters, so the next report is compared with this one.
      if (runsBackwards(change) && sentMarked + sentPlain > 0) this.remember(reporter, sent, counters);
      return undefined;
    }
    this.remember(reporter, sent, counters);

    // A receiver that joined late does not count the packets that were sent before it joined.
    const unreported = Math.max(0, sentMarked + sentPlain - span(change));
    // A packet that an earlier report called lost has arrived after all, and may have been a plain one.
    const late = Math.max(0, -change.lost);
    const gotPlain = Math.max(0, change.notEct - change.duplicates - late);
    return { sentMarked: Math.max(0, sentMarked - unreported), sentPlain, gotMarked, gotPlain };
  }

  /**
   * Compares a block of RFC 8888 feedback, which gives each packet's mark, with what was sent, and adds to
   * `evidence`.
   */
  compareEach(message: CcfbMessage, block: number, evidence: Evidence): void {
    const begin = message.begins[block] as Sequence;
    for (let index = 0; index < (message.counts[block] as number); index++) {
      const sent = this.entry(begin + index);
      if (sent === UNSENT) continue;
      if (sent === MARKED) evidence.sentMarked++;
      else evidence.sentPlain++;
      const reported = message.entry(block, index);
      if (!isReceived(reported)) continue;
      if (ecnOf(reported) === NOT_ECT) evidence.gotPlain++;
      else evidence.gotMarked++;
    }
  }

  private remember(reporter: Ssrc, sent: Sent, counters: EcnCounters): void {
    const { reporters } = this;
    reporters.delete(reporter);
    reporters.set(reporter, { ...sent, counters });
    if (reporters.size > MAX_REPORTERS) reporters.delete(reporters.keys().next().value as Ssrc);
  }

  private entry(sequence: number): number {
    const age = sequenceDistance(this.highest, sequence);
    return age < 0 || age >= HISTORY ? UNSENT : (this.history[sequence & (HISTORY - 1)] as number);
  }

  private sentThrough(sequence: number): Sent | undefined {
    if (this.entry(sequence) === UNSENT) return undefined;
    let { sentMarked, sentPlain } = this;
    for (let step = sequenceDistance(this.highest, sequence); step > 0; step--) {
      const entry = this.entry(sequence + step);
      if (entry === MARKED) sentMarked--;
      else if (entry === PLAIN) sentPlain--;
    }
    return { sentMarked, sentPlain };
  }
}
