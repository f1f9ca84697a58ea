import type { Timer } from '../../../base/timeline.ts';
import { type PausePeer, regularInterval } from '../peer.ts';

/** How often a PAUSED is repeated (RFC 7728 §8.2). */
const REPEATS = 2;

/** Tells a leg that a route is paused: immediately, and twice more at the regular report interval. */
export class Announcer {
  private readonly timer: Timer;
  private remaining = 0;

  constructor(
    private readonly peer: PausePeer,
    private readonly send: () => void,
  ) {
    this.timer = peer.timeline.timer(() => {
      if (--this.remaining > 0) this.timer.after(regularInterval(peer));
      send();
    });
  }

  start(): void {
    this.timer.cancel();
    this.repeat();
    this.send();
  }

  /** Schedules the repetitions without sending anything now. */
  repeat(): void {
    this.remaining = REPEATS;
    if (!this.timer.armed) this.timer.after(regularInterval(this.peer));
  }

  stop(): void {
    this.timer.cancel();
  }
}
