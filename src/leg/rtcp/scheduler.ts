import type { Random } from '../../base/random.ts';
import type { Timeline, Timer } from '../../base/timeline.ts';
import type { EcnFeedback, RtcpPacket } from '../../wire/rtcp/packets.ts';
import { CompoundBuilder } from './builder.ts';
import {
  deterministicInterval,
  type Group,
  isRtcpOff,
  memberTimeout,
  reportingInterval,
} from './interval.ts';
import type { RtcpOutput } from './output.ts';
import { type LocalSource, Participant } from './participant.ts';
import { Transmitter } from './transmitter.ts';

export type { LocalSource };

/**
 * Reports sent outside the schedule, on joining (RFC 8108 §5.2) or on request, are limited to `BURST`
 * datagrams in `BURST_WINDOW` ms.
 */
const BURST = 4;
const BURST_WINDOW = 1000;
/**
 * How many feedback messages may wait to be sent. Beyond this the oldest are dropped, as they are the least
 * useful.
 */
const MAX_WAITING = 64;

interface Waiting {
  packet: RtcpPacket;
  from: Participant;
}

/** Decides when Weir's own SSRCs in one session send RTCP (RFC 3550 §6.3, RFC 4585 §3.5, RFC 8108 §5). */
export class RtcpScheduler {
  private readonly participants = new Map<LocalSource, Participant>();
  private readonly transmitter: Transmitter;
  private remote = { members: 0, senders: 0, multiparty: false };
  private waiting: Waiting[] = [];
  private readonly earlyTimer: Timer;
  private readonly requested = new Set<Participant>();
  private readonly burstTimer: Timer;
  private burst = { endsAt: Number.NEGATIVE_INFINITY, left: 0 };
  private joined = false;
  private closed = false;

  constructor(
    private readonly timeline: Timeline,
    private readonly random: Random,
    private readonly output: RtcpOutput,
  ) {
    this.transmitter = new Transmitter(output);
    this.earlyTimer = timeline.timer(() => this.sendEarly());
    this.burstTimer = timeline.timer(() => this.sendBurst());
  }

  /** The mean time between a local source's regular reports, in ms. */
  get interval(): number {
    const group = this.group();
    return reportingInterval(this.output.description, group, group.senders > this.remote.senders);
  }

  /** T_dither_max (RFC 4585 §3.4), in ms. */
  get ditherMax(): number {
    if (!this.remote.multiparty) return 0;
    const interval = deterministicInterval(this.output.description, this.group(), false, false);
    return Number.isFinite(interval) ? interval / 2 : 0;
  }

  /** How long a member may be silent before it is taken to have left, in ms. */
  get timeout(): number {
    return memberTimeout(this.output.description, this.group());
  }

  add(source: LocalSource): void {
    if (this.closed || this.participants.has(source)) return;
    const participant = new Participant(source, this.timeline, this.random, this.output, (due) =>
      this.expire(due),
    );
    this.participants.set(source, participant);
    participant.restart(this.timeline.now, this.group());
    if (!this.joined) this.burstTimer.after(0);
  }

  remove(source: LocalSource, bye: boolean): void {
    const participant = this.participants.get(source);
    if (!participant) return;
    if (bye) this.sayBye([participant]);
    participant.timer.cancel();
    this.participants.delete(source);
    this.requested.delete(participant);
    const carrier = this.waiting[0]?.from;
    this.waiting = this.waiting.filter(({ from }) => from !== participant);
    if (carrier === participant) this.planFeedback();
    this.shrink();
  }

  /** Ends a source's `idleInterval`, so that it reports at its next scheduled time. */
  resume(source: LocalSource): void {
    const participant = this.participants.get(source);
    if (!participant) return;
    participant.suppressedUntil = this.timeline.now;
    participant.wake(this.group());
  }

  /**
   * Sets the number of members and senders that are not local sources. They are `multiparty` if they have
   * several CNAMEs.
   */
  setRemote(members: number, senders: number, multiparty = false): void {
    const fell = members < this.remote.members;
    this.remote = { members, senders, multiparty };
    if (fell) this.shrink();
  }

  /**
   * Adds a received compound packet to `avg_rtcp_size`. Those that the scheduler sends are added as they
   * leave.
   */
  observe(bytes: number, reporters: number): void {
    this.transmitter.observe(bytes, reporters);
  }

  /**
   * Sends feedback early if RFC 4585 §3.5.2 allows it, and otherwise with the next regular report of any
   * local source.
   */
  feedback(packets: RtcpPacket[], source: LocalSource): void {
    const from = this.participants.get(source);
    if (!from || !this.mayReport(from, this.group())) return;
    const planned = this.waiting.length > 0;
    this.waiting = this.waiting.filter(({ packet }) => !packets.some((newer) => replaces(newer, packet)));
    this.waiting = [...this.waiting, ...packets.map((packet) => ({ packet, from }))].slice(-MAX_WAITING);
    if (!planned) this.planFeedback();
  }

  /** Brings waiting ECN feedback up to date with a report, or its counts would seem to fall after that. */
  updateEcnFeedback(current: readonly EcnFeedback[]): void {
    for (const each of this.waiting)
      each.packet = current.find((newer) => replaces(newer, each.packet)) ?? each.packet;
  }

  /** Sends packets at once, outside the schedule, unless `b=RR:0` leaves their sender no RTCP bandwidth. */
  sendNow(packets: RtcpPacket[], from: LocalSource): void {
    if (this.maySendNow(from)) this.transmitter.sendMinimal(packets, from.ssrc);
  }

  /** Sends a report that its source held back when its turn came. */
  sendPostponed(packets: RtcpPacket[], from: LocalSource): void {
    if (this.participants.has(from)) this.transmitter.sendReport(packets, from.ssrc);
  }

  /**
   * Whether the caller may send `bytes` of feedback now, outside a compound (RFC 5506). If so, they are
   * counted.
   */
  admitReducedSize(bytes: number, from: LocalSource): boolean {
    if (!this.transmitter.allowsReducedSize || !this.maySendNow(from)) return false;
    this.transmitter.observe(bytes, 0);
    return true;
  }

  /**
   * Sends the source's report from a zero-delay timer, so that simultaneous requests share datagrams (RFC
   * 6051 §3).
   */
  reportNow(source: LocalSource): void {
    const participant = this.participants.get(source);
    if (!participant) return;
    this.requested.add(participant);
    if (!this.burstTimer.armed) this.burstTimer.after(0);
  }

  close(): void {
    const participants = [...this.participants.values()];
    this.sayBye(participants);
    this.closed = true;
    this.participants.clear();
    for (const { timer } of participants) timer.cancel();
    this.earlyTimer.cancel();
    this.burstTimer.cancel();
  }

  private group(): Group {
    let { senders } = this.remote;
    for (const participant of this.participants.values()) if (participant.sender) senders++;
    const members = this.remote.members + this.participants.size;
    return {
      members,
      senders,
      multiparty: this.remote.multiparty,
      averageSize: this.transmitter.averageSize,
    };
  }

  private mayReport(participant: Participant, group: Group): boolean {
    return Number.isFinite(participant.interval(group));
  }

  private shrink(): void {
    const members = this.remote.members + this.participants.size;
    for (const participant of this.participants.values()) participant.shrink(members);
  }

  private expire(participant: Participant): void {
    const group = this.group();
    if (!participant.reconsider(group)) return;
    if (participant.suppressedUntil <= this.timeline.now) {
      this.sendRegular(participant, group);
    } else {
      participant.suppressed(group);
      this.sendWaiting(participant);
    }
  }

  private sendRegular(first: Participant, group: Group): void {
    const { now } = this.timeline;
    const compound = new CompoundBuilder();
    this.transmitter.include(compound, first.source);
    const feedback = compound.size > 0 ? this.waiting.map(({ packet }) => packet) : [];
    if (feedback.length > 0 && compound.roomAfter(feedback) >= 0) compound.add(this.takeWaiting());
    const others: Participant[] = [];
    for (const other of this.participants.values()) {
      // An idle source is not aggregated, because its long interval would distort the average send time.
      if (other === first || first.source.idleInterval || other.source.idleInterval) continue;
      // A source whose last report counts as sent in the future has already been brought forward once.
      if (other.trrLast <= now && this.mayReport(other, group)) others.push(other);
    }
    if (others.length === 0) first.reported(now, now, group);
    else this.aggregate(compound, first, others, group);
    this.transmitter.send(compound);
    this.sendWaiting(first);
  }

  /** Adds the reports that are due soonest, and moves all the sources' timers (RFC 8108 §5.3.2). */
  private aggregate(
    compound: CompoundBuilder,
    first: Participant,
    others: Participant[],
    group: Group,
  ): void {
    const { now } = this.timeline;
    others.sort((a, b) => a.due - b.due);
    const slots = [first, ...this.fill(compound, others)].map((participant) => {
      const time = participant === first ? now : participant.effectiveTime(group);
      return { participant, time, unsuppressed: Math.max(time, participant.suppressedUntil) };
    });

    // Senders and receivers have different intervals, so they are averaged apart. One average would move
    // bandwidth between them.
    const classes = [true, false].map((sender) => slots.filter((slot) => slot.participant.sender === sender));
    for (const alike of classes) {
      const tp = mean(alike.map(({ time }) => time));
      const trrLast = mean(alike.map(({ unsuppressed }) => unsuppressed));
      for (const { participant } of alike) participant.reported(tp, trrLast, group);
    }
  }

  /** Moves reporters from the front of `queue` into `compound` until it is full, and returns them. */
  private fill(compound: CompoundBuilder, queue: Participant[]): Participant[] {
    const misfit = queue.findIndex(({ source }) => !this.transmitter.include(compound, source));
    return queue.splice(0, misfit < 0 ? queue.length : misfit);
  }

  private sendBurst(): void {
    const { now } = this.timeline;
    const group = this.group();
    const queue = [...(this.joined ? this.requested : this.participants.values())]
      .filter((participant) => this.mayReport(participant, group))
      .sort((a, b) => Number(b.sender) - Number(a.sender));
    this.joined = true;
    if (now >= this.burst.endsAt) this.burst = { endsAt: now + BURST_WINDOW, left: BURST };
    for (; queue.length > 0 && this.burst.left > 0; this.burst.left--) {
      const compound = new CompoundBuilder();
      for (const participant of this.fill(compound, queue)) {
        this.requested.delete(participant);
        participant.reported(now, now, group);
      }
      this.transmitter.send(compound);
    }
    if (queue.length > 0 && this.requested.size > 0) this.burstTimer.at(this.burst.endsAt);
  }

  /**
   * Decides whether the waiting feedback goes in an early packet, and when (RFC 4585 §3.5.2 steps 3 and 4).
   */
  private planFeedback(): void {
    this.earlyTimer.cancel();
    const from = this.waiting[0]?.from;
    if (!from) return;
    from.wake(this.group());
    const { ditherMax } = this;
    if (!from.allowEarly || this.timeline.now + ditherMax > from.tn) return;
    if (ditherMax === 0) this.sendEarly();
    else this.earlyTimer.after(this.random() * ditherMax);
  }

  private sendEarly(): void {
    const from = this.waiting[0]?.from;
    if (!from) return;
    from.sentEarly(this.group());
    this.sendWaiting(from);
  }

  private sendWaiting({ source }: Participant): void {
    if (this.waiting.length > 0) this.sendNow(this.takeWaiting(), source);
  }

  private maySendNow(from: LocalSource): boolean {
    const { description } = this.output;
    const hasNoShare = description.receiverBandwidth === 0 && from.lastRtpAt === Number.NEGATIVE_INFINITY;
    return !this.closed && !isRtcpOff(description) && !hasNoShare;
  }

  private takeWaiting(): RtcpPacket[] {
    this.earlyTimer.cancel();
    return this.waiting.splice(0).map(({ packet }) => packet);
  }

  /** Sends BYE for the sources, except those that have never sent RTP or RTCP (RFC 3550 §6.3.7). */
  private sayBye(leaving: Participant[]): void {
    if (isRtcpOff(this.output.description)) return;
    this.transmitter.sendBye(leaving.filter(({ known }) => known).map(({ source }) => source));
  }
}

/** ECN feedback is cumulative, so only the latest about a stream is of use (RFC 6679 §5.1). */
function replaces(newer: RtcpPacket, older: RtcpPacket): boolean {
  return newer.type === 'ecn' && older.type === 'ecn' && newer.media === older.media;
}

function mean(values: number[]): number {
  return values.reduce((sum, value) => sum + value, 0) / values.length;
}
