import { counter, type Meter, type Series } from '../../base/meter.ts';
import type { Timeline, Timer } from '../../base/timeline.ts';
import { extendTsn, type Sack, type Tsn, writeData, writeForwardTsn } from './chunks.ts';
import { Flight, type Sent, sizeOf } from './flight.ts';
import { MAX_TIMEOUTS } from './limits.ts';
import { type Bundler, MTU } from './packet.ts';
import type { RoundTrip } from './round-trip.ts';
import type { Outgoing, SendQueue } from './send-queue.ts';
import type { CongestionWindow } from './window.ts';

const RETRANSMITTED = counter('weir_sctp_retransmissions_total', 'SCTP DATA chunks that were sent again.');

/** The most outstanding chunks. It bounds the memory kept for a peer that acknowledges all but one. */
const MAX_CHUNKS = 2048;
/**
 * The most bytes sent at once. A window that opens suddenly is used in bursts, so that media can be sent
 * between them (RFC 9260 §6.1 D).
 */
const BURST = 8 * MTU;
const BURST_GAP_MS = 1;

export interface SenderUser {
  readonly timeline: Timeline;
  readonly meter: Meter;
  readonly roundTrip: RoundTrip;
  readonly window: CongestionWindow;
  readonly queue: SendQueue;
  /** Called when there is something to transmit, now or after `delay` ms. */
  wake(delay?: number): void;
  giveUp(): void;
}

/**
 * Sends queued messages as the windows allow, and retransmits them until they are acknowledged or abandoned
 * (RFC 9260 §6).
 */
export class Sender {
  readonly flight: Flight;
  ackedBytes = 0;
  retransmissions = 0;
  abandoned = 0;
  private readonly timer: Timer;
  private readonly retransmitted: Series;
  private timeouts = 0;
  private lastSentAt = 0;
  /** Losses up to this TSN belong to a congestion event for which the window has already been reduced. */
  private recoverAt = Number.NEGATIVE_INFINITY;
  private recovering = false;
  /** Whether a fast retransmission is due, which does not wait for the window. */
  private urgent = false;
  /**
   * Whether the timer has expired while the peer's window was closed. One chunk at a time is then sent, as a
   * probe.
   */
  private probing = false;
  private forwarded = { tsn: Number.NEGATIVE_INFINITY, at: 0 };

  constructor(
    private readonly user: SenderUser,
    firstTsn: Tsn,
    private peerWindow: number,
  ) {
    this.flight = new Flight(firstTsn - 1);
    this.timer = user.timeline.timer(() => this.timeOut());
    this.retransmitted = user.meter.series(RETRANSMITTED);
  }

  get idle(): boolean {
    return this.flight.chunks.length === 0 && this.user.queue.empty;
  }

  /**
   * Applies a SACK, or a SHUTDOWN, which has a cumulative TSN but no window. Returns false if it acknowledges
   * a TSN that was never sent.
   */
  onSack({ gaps, window: peerWindow, ...sack }: Pick<Sack, 'cumulative' | 'gaps'> & Partial<Sack>): boolean {
    const { flight } = this;
    const { window, roundTrip, timeline } = this.user;
    const cumulative = extendTsn(sack.cumulative, flight.acked);
    if (cumulative > flight.lastTsn) return false;
    if (cumulative < flight.acked) return true;
    const advanced = cumulative > flight.acked;
    const { bytes, timed, missing } = flight.acknowledge(cumulative, gaps);
    this.peerWindow = peerWindow ?? this.peerWindow;
    this.ackedBytes += bytes;
    this.timeouts = 0;
    if (timed) roundTrip.sample(timeline.now - timed.sentAt);
    if (cumulative >= this.recoverAt) this.recovering = false;
    if (advanced && !this.recovering) window.acked(bytes);
    if (missing.some(({ tsn }) => tsn > this.recoverAt)) {
      this.recoverAt = flight.lastTsn;
      this.recovering = this.urgent = true;
      window.lost();
    }
    for (const sent of missing) this.lose(sent);
    if (this.probing && this.peerWindow >= MTU) {
      // The window has opened, so the chunks that it refused are sent again now and not after a backed-off
      // timeout.
      this.probing = false;
      for (const sent of flight.unconfirmed()) this.lose(sent);
    }
    if (advanced) this.timer.cancel();
    return true;
  }

  transmit(bundler: Bundler): void {
    const { flight } = this;
    const { window, queue, timeline, roundTrip } = this.user;
    if (flight.chunks.length === 0 && !queue.empty) window.idled(timeline.now - this.lastSentAt);
    let burst = 0;
    while (burst < BURST && (flight.bytes < window.size || this.urgent)) {
      if (this.probing && flight.bytes > 0) break;
      const sent = this.nextLost() ?? (flight.bytes < window.size ? this.nextNew() : undefined);
      this.urgent = false;
      if (!sent) break;
      this.send(sent, bundler);
      burst += sizeOf(sent);
    }
    queue.endRound();
    window.limited = flight.bytes >= window.size && (!queue.empty || flight.firstLost !== undefined);
    if (burst >= BURST) this.user.wake(BURST_GAP_MS);
    this.forward(bundler);
    if (flight.chunks.length > 0 && !this.timer.armed) this.timer.after(roundTrip.timeout);
  }

  close(): void {
    this.timer.cancel();
  }

  private nextLost(): Sent | undefined {
    for (let sent = this.flight.firstLost; sent; sent = this.flight.firstLost) {
      if (!this.isExpired(sent)) return sent;
      this.abandon(sent.message);
    }
    return undefined;
  }

  /**
   * Takes the next new chunk, if the peer's window has room. With nothing outstanding, one chunk may probe a
   * closed window.
   */
  private nextNew(): Sent | undefined {
    const { flight } = this;
    const { length } = flight.chunks;
    if (length >= MAX_CHUNKS || (length > 0 && flight.bytes + MTU > this.peerWindow)) return undefined;
    const fragment = this.user.queue.next(flight.lastTsn + 1, this.user.timeline.now);
    return fragment && flight.add(fragment);
  }

  private send(sent: Sent, bundler: Bundler): void {
    const { flight } = this;
    const { message, tsn, payload, begins, ends } = sent;
    if (sent.transmissions++ > 0) {
      this.retransmissions++;
      this.retransmitted.value++;
      if (sent === flight.chunks[0]) this.timer.cancel();
    }
    sent.sentAt = this.lastSentAt = this.user.timeline.now;
    sent.sentAfter = flight.lastTsn;
    sent.misses = 0;
    flight.mark(sent, 'in-flight');
    // With a window of one packet, the I bit saves waiting for the peer's delayed SACK.
    const immediate = flight.chunks.length === 1 ? this.user.window.size <= MTU : sent.transmissions > 1;
    const { stream, ssn, ppid, unordered } = message;
    bundler.add(writeData({ tsn, stream, ssn, ppid, payload, begins, ends, unordered, immediate }));
  }

  /**
   * Sends FORWARD TSN if one is due. The same one is repeated at most once a round trip (RFC 3758 §3.5 F2).
   */
  private forward(bundler: Bundler): void {
    const forward = this.flight.forward();
    const { timeline, roundTrip } = this.user;
    const recent = timeline.now - this.forwarded.at <= (roundTrip.smoothed ?? 0);
    if (!forward || (recent && forward.cumulative === this.forwarded.tsn)) return;
    this.forwarded = { tsn: forward.cumulative, at: timeline.now };
    bundler.add(writeForwardTsn(forward));
  }

  private timeOut(): void {
    const { user, flight } = this;
    if (++this.timeouts > MAX_TIMEOUTS) {
      user.giveUp();
      return;
    }
    user.roundTrip.backOff();
    // The loss of a probe to a closed window is no sign of congestion.
    this.probing = this.peerWindow < MTU;
    if (!this.probing) user.window.timedOut();
    this.recoverAt = flight.lastTsn;
    this.recovering = false;
    for (const sent of flight.unconfirmed()) this.lose(sent);
    user.wake();
  }

  private lose(sent: Sent): void {
    if (sent.state === 'abandoned') return;
    if (this.isExpired(sent)) this.abandon(sent.message);
    else this.flight.mark(sent, 'lost');
  }

  private isExpired({ message, transmissions }: Sent): boolean {
    return transmissions > message.maxRetransmits || this.user.timeline.now > message.expiresAt;
  }

  private abandon(message: Outgoing): void {
    if (message.offset < message.payload.length) {
      // The unsent rest of the message takes a TSN. Otherwise a peer that has all the sent fragments would
      // ignore FORWARD TSN as out of date.
      const { tsn } = this.flight.add({ message, payload: Buffer.alloc(0), begins: false, ends: true });
      this.user.queue.abandon(message, tsn);
    }
    this.flight.abandon(message);
    this.abandoned++;
  }
}
