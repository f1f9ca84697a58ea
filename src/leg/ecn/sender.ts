import type { Random } from '../../base/random.ts';
import type { Timeline, Timer } from '../../base/timeline.ts';
import { ECT0, ECT1, type Ecn, NOT_ECT } from '../../wire/datagram.ts';
import type { Sequence, Ssrc } from '../../wire/numbers.ts';
import type { CcfbMessage } from '../../wire/rtcp/ccfb.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import type { EcnDescription } from '../description.ts';
import { type EcnFailure, EcnVerifier, type Verdict } from './verifier.ts';

export type { EcnFailure };

/**
 * `off`: not negotiated. `probing`: a few packets are marked. `active`: all are. `failed`: none, until a
 * retry.
 */
export type EcnState = 'off' | 'probing' | 'active' | 'failed';

/**
 * While probing, one packet in this many is marked, and at least one every `PROBE_GAP` ms (RFC 6679 §7.2.1).
 */
const PROBE_EVERY = 10;
const PROBE_GAP = 500;
const SILENCE_CHECK = 5000;
const FIRST_RETRY = 30_000;
const LONGEST_RETRY = 600_000;

export interface EcnSenderOptions {
  timeline: Timeline;
  random: Random;
  /** The session's RTCP timing, in ms. */
  rtcp: { readonly interval: number; readonly timeout: number };
  /**
   * Whether marks are copied from the original senders, who then do the initiation of RFC 6679 §7.2
   * themselves.
   */
  copying: boolean;
  /** Called after each change of `state`. */
  changed(): void;
}

/**
 * Decides which packets to one session carry an ECN mark, and stops marking if the path clears marks or drops
 * marked packets (RFC 6679 §7).
 */
export class EcnSender {
  state: EcnState = 'off';
  /** Why the state is `failed`. */
  cause: EcnFailure | undefined;
  private ect: EcnDescription['ect'] = '0';
  private verifier: EcnVerifier;
  private enteredAt = 0;
  private retryDelay = FIRST_RETRY;
  private sinceProbe = 0;
  private lastProbeAt = 0;
  private noise: number;
  /**
   * In the `failed` state this times the retry. Otherwise it times the wait for a report on marked packets.
   */
  private readonly timer: Timer;

  constructor(private readonly options: EcnSenderOptions) {
    this.verifier = new EcnVerifier(options.timeline);
    this.noise = Math.floor(options.random() * 2 ** 31);
    this.timer = options.timeline.timer(() => this.expire());
  }

  /** Applies what was negotiated. A renegotiation that keeps ECN keeps what is known of the path. */
  configure(description: EcnDescription | undefined): void {
    if (!description?.send) {
      this.verifier = new EcnVerifier(this.options.timeline);
      this.enter('off');
      return;
    }
    this.ect = description.ect;
    if (this.state !== 'off') return;
    this.retryDelay = FIRST_RETRY;
    this.enter(this.options.copying || description.method === 'leap' ? 'active' : 'probing');
  }

  /** Returns the mark for a packet of which Weir is the sender. */
  mark(ssrc: Ssrc, sequence: Sequence): Ecn {
    if (!this.admit(ssrc, sequence, true)) return NOT_ECT;
    if (this.ect !== 'random') return this.ect === '0' ? ECT0 : ECT1;
    // A linear congruential step: the pattern need not be secret, and `random` is too slow for each packet.
    this.noise = (Math.imul(this.noise, 1_664_525) + 1_013_904_223) | 0;
    return this.noise < 0 ? ECT1 : ECT0;
  }

  /**
   * Returns the mark for a forwarded packet that arrived with `ecn`: the same mark, unless the path has
   * failed.
   */
  pass(ssrc: Ssrc, sequence: Sequence, ecn: Ecn): Ecn {
    return this.admit(ssrc, sequence, ecn !== NOT_ECT) ? ecn : NOT_ECT;
  }

  /** Checks the path against one compound RTCP packet from the endpoint. */
  receive(packets: readonly RtcpPacket[]): void {
    if (this.state !== 'off') this.follow(this.verifier.read(packets, this.options.rtcp.interval));
  }

  /** Checks the path against one RFC 8888 message. `receive` skips those. */
  receiveCcfb(message: CcfbMessage): void {
    if (this.state !== 'off') this.follow(this.verifier.readCcfb(message));
  }

  /** Drops the record of an SSRC that Weir has stopped sending. */
  forget(ssrc: Ssrc): void {
    this.verifier.forget(ssrc);
  }

  close(): void {
    this.state = 'off';
    this.timer.cancel();
  }

  private follow(verdict: Verdict | undefined): void {
    if (!verdict || this.state === 'failed') return;
    if (verdict === 'working') this.enter('active');
    else this.fail(verdict);
  }

  private admit(ssrc: Ssrc, sequence: Sequence, wanted: boolean): boolean {
    const { state } = this;
    if (state === 'off') return false;
    const allowed = wanted && state !== 'failed';
    const marked = this.verifier.record(
      ssrc,
      sequence,
      allowed,
      allowed && (state === 'active' || this.takeProbe()),
    );
    if (marked && !this.timer.armed) this.timer.after(SILENCE_CHECK);
    return marked;
  }

  private takeProbe(): boolean {
    const { now } = this.options.timeline;
    this.sinceProbe++;
    const overdue = this.sinceProbe > 1 && now - this.lastProbeAt >= PROBE_GAP;
    if (this.sinceProbe < PROBE_EVERY && !overdue) return false;
    this.sinceProbe = 0;
    this.lastProbeAt = now;
    return true;
  }

  private expire(): void {
    if (this.state === 'failed') this.enter('probing');
    else if (this.verifier.silence >= this.options.rtcp.timeout) this.fail('no-feedback');
  }

  private fail(cause: EcnFailure): void {
    const lasted = this.options.timeline.now - this.enteredAt;
    if (this.state === 'active' && lasted > this.retryDelay) this.retryDelay = FIRST_RETRY;
    this.enter('failed', cause);
  }

  private enter(state: EcnState, cause?: EcnFailure): void {
    if (state === this.state) return;
    this.state = state;
    this.cause = cause;
    this.enteredAt = this.lastProbeAt = this.options.timeline.now;
    this.verifier.reset();
    this.timer.cancel();
    if (state === 'failed') {
      this.timer.after(this.retryDelay);
      this.retryDelay = Math.min(2 * this.retryDelay, LONGEST_RETRY);
    }
    this.options.changed();
  }
}
