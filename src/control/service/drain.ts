import { Refusal } from '../../base/refusal.ts';
import type { Events } from '../events.ts';
import { LONGEST_TIMER } from './records.ts';

/** The time between a server's last new room and its end, in which calls may finish. */
export class Drain {
  /** When the calls that are left will be ended; undefined until the drain begins. */
  deadline: Date | undefined;
  /** Resolves once a drain has seen its last leg leave, or its deadline. */
  readonly finished: Promise<void>;
  private finish: () => void = () => {};

  constructor(
    private readonly seconds: number,
    private readonly events: Events,
    private readonly countLegs: () => number,
  ) {
    this.finished = new Promise((resolve) => {
      this.finish = resolve;
    });
  }

  /** A second call changes nothing. */
  begin(): { deadline: string; legs: number } {
    if (!this.deadline) {
      const patience = Math.min(1000 * this.seconds, LONGEST_TIMER);
      this.deadline = new Date(Date.now() + patience);
      setTimeout(this.finish, patience).unref();
      // In a later turn, so that the request that brought the end about is answered first.
      const check = (): unknown => setImmediate(() => this.countLegs() === 0 && this.finish());
      this.events.subscribe(({ type }) => type === 'leg.left' && check());
      // Legs of other nodes' rooms leave without an event here.
      setInterval(check, 1000).unref();
      check();
    }
    return { deadline: this.deadline.toISOString(), legs: this.countLegs() };
  }

  /** Throws a `Refusal` once the drain has begun. */
  check(): void {
    if (this.deadline) throw new Refusal('exhausted', 'The server is draining, and takes no new rooms.');
  }
}
