import type { Timeline, Timer } from '../../base/timeline.ts';
import { MAX_TIMEOUTS } from './limits.ts';
import type { RoundTrip } from './round-trip.ts';

/** Retransmits a control chunk with exponential back-off, until it is stopped or has timed out too often. */
export class Retry {
  private readonly timer: Timer;
  private send: (() => void) | undefined;
  private expiries = 0;

  constructor(
    timeline: Timeline,
    private readonly roundTrip: RoundTrip,
    giveUp: () => void,
  ) {
    this.timer = timeline.timer(() => (++this.expiries > MAX_TIMEOUTS ? giveUp() : this.attempt()));
  }

  get running(): boolean {
    return this.timer.armed;
  }

  start(send: () => void): void {
    this.send = send;
    this.expiries = 0;
    this.attempt();
  }

  stop(): void {
    this.timer.cancel();
  }

  private attempt(): void {
    this.timer.after(this.roundTrip.timeoutAfter(this.expiries));
    this.send?.();
  }
}
