import { counter } from '../../base/meter.ts';
import type { Timer } from '../../base/timeline.ts';
import type { ExtendedSequence, Ssrc } from '../../wire/numbers.ts';
import type { Format } from '../description.ts';
import type { KeyFrameRequests } from '../receive/key-frames.ts';
import { type Arrival, HISTORY, type Reception } from '../receive/reception.ts';
import type { SessionState } from '../state.ts';

const OUTCOMES = counter(
  'weir_recovery_packets_total',
  'Packets missing on the way in: asked for by NACK (each time), repaired, or given up.',
  { outcome: ['requested', 'repaired', 'abandoned'] },
);

/** A packet is asked for only after it has been missing this long, as it may just be reordered. */
const REORDER_MS = 5;
const UNKNOWN_ROUND_TRIP_MS = 100;
/** The time allowed, beyond a round trip, for the sender to answer. */
const MARGIN_MS = 15;
const REPAIR_TIME_GAIN = 1 / 8;
const MAX_REQUESTS = 8;
/** A packet later than this is of no use in a call. */
const MAX_WAIT_MS = 1500;
/** If more packets than this are missing, a key frame repairs the picture sooner. */
const MAX_MISSING = 256;

interface RecoveredStream {
  readonly session: SessionState;
  readonly ssrc: Ssrc;
  readonly format: Format;
  readonly reception: Reception;
  readonly keyFrames: KeyFrameRequests;
}

interface Missing {
  since: number;
  askedAt: number;
  dueAt: number;
  requests: number;
}

/** Asks a stream's sender for what is missing (RFC 4585 §6.2.1), and knows what was repaired. */
export class Recovery {
  requested = 0;
  repaired = 0;
  /** How long the sender takes to answer a NACK, smoothed, in ms; undefined until it has answered one. */
  repairTime: number | undefined;
  private readonly missing = new Map<ExtendedSequence, Missing>();
  /** The repaired packets' numbers, each at its value modulo the length. Made at the first repair. */
  private repairs: Float64Array | undefined;
  private readonly timer: Timer;

  constructor(private readonly stream: RecoveredStream) {
    this.timer = stream.session.timeline.timer(() => this.ask());
  }

  /** The first packet whose repair may yet come; post-repair reports stop short of it (RFC 5725 §3). */
  get settledUpTo(): ExtendedSequence {
    return Math.min(this.stream.reception.highest + 1, ...this.missing.keys());
  }

  wasRepaired(sequence: ExtendedSequence): boolean {
    return this.repairs?.[sequence & (HISTORY - 1)] === sequence;
  }

  /** Is told of each of the stream's own packets. One whose retransmission came first is a duplicate. */
  note(arrival: Arrival): Arrival {
    const { sequence, gap } = this.stream.reception;
    if (arrival === 'fresh') {
      if (gap > 0) this.miss(sequence - gap, sequence);
    } else if (arrival === 'restart') {
      this.missing.clear();
    } else if (arrival === 'late') {
      if (this.wasRepaired(sequence)) return 'duplicate';
      // Without RTX, a resend is known only by having been asked for.
      if (this.missing.get(sequence)?.requests) this.noteRepaired(sequence);
      this.missing.delete(sequence);
    }
    return arrival;
  }

  /** Takes a retransmission's original number. Returns whether that packet was lacking. */
  noteRetransmission(sequence: ExtendedSequence): boolean {
    const { reception } = this.stream;
    const age = reception.highest - sequence;
    if (age < 0 || age >= HISTORY || reception.has(sequence) || this.wasRepaired(sequence)) return false;
    const missing = this.missing.get(sequence);
    // After a second request it is not known which one was answered.
    if (missing?.requests === 1) {
      const time = this.stream.session.timeline.now - missing.askedAt;
      this.repairTime = time + (1 - REPAIR_TIME_GAIN) * ((this.repairTime ?? time) - time);
    }
    this.missing.delete(sequence);
    this.noteRepaired(sequence);
    return true;
  }

  close(): void {
    this.timer.cancel();
  }

  private noteRepaired(sequence: ExtendedSequence): void {
    this.repairs ??= new Float64Array(HISTORY).fill(Number.NaN);
    this.repairs[sequence & (HISTORY - 1)] = sequence;
    this.repaired++;
    this.stream.session.meter.count(OUTCOMES, 'repaired');
  }

  private miss(from: ExtendedSequence, to: ExtendedSequence): void {
    const { session, format, keyFrames } = this.stream;
    if (!format.feedback.includes('nack')) return;
    if (this.missing.size + to - from > MAX_MISSING) {
      session.meter.series(OUTCOMES, 'abandoned').value += this.missing.size + to - from;
      this.missing.clear();
      keyFrames.request();
      return;
    }
    const since = session.timeline.now;
    const dueAt = since + REORDER_MS;
    for (let sequence = from; sequence < to; sequence++)
      this.missing.set(sequence, { since, askedAt: since, dueAt, requests: 0 });
    this.timer.at(Math.min(this.timer.deadline, dueAt));
  }

  private ask(): void {
    const { session, ssrc: media } = this.stream;
    const { now } = session.timeline;
    const byRoundTrip = 1.1 * (session.roundTrip ?? UNKNOWN_ROUND_TRIP_MS) + MARGIN_MS;
    const wait = Math.max(
      session.roundTrip ?? 0,
      MARGIN_MS,
      this.repairTime === undefined ? byRoundTrip : 1.1 * this.repairTime + REORDER_MS,
    );
    const sequences: number[] = [];
    let next = Number.POSITIVE_INFINITY;
    for (const [sequence, missing] of this.missing) {
      if (missing.dueAt <= now) {
        if (missing.requests === MAX_REQUESTS || now - missing.since > MAX_WAIT_MS) {
          this.missing.delete(sequence);
          session.meter.count(OUTCOMES, 'abandoned');
          continue;
        }
        missing.requests++;
        missing.askedAt = now;
        missing.dueAt = now + wait;
        sequences.push(sequence & 0xffff);
      }
      next = Math.min(next, missing.dueAt);
    }
    if (this.missing.size > 0) this.timer.at(next);
    if (sequences.length === 0) return;
    this.requested += sequences.length;
    session.meter.series(OUTCOMES, 'requested').value += sequences.length;
    session.sendFeedback([{ type: 'nack', ssrc: session.ssrc, media, sequences }]);
  }
}
