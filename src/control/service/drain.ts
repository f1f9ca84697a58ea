import { Refusal } from '../../base/refusal.ts';
import type { Events } from '../events.ts';
import { LONGEST_TIMER } from './records.ts';

/** The last phase of a server's life, in which it takes no new rooms and waits for its legs to leave. */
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

  /** Starts the drain. A second call changes nothing. */
  begin(): { deadline: string; legs: number } {
    if (!this.deadline) {
      const timeout = Math.min(1000 * this.seconds, LONGEST_TIMER);
      this.deadline = new Date(Date.now() + timeout);
      setTimeout(this.finish, timeout).unref();
      // The check runs in a later turn, so that the request that removed the last leg is answered first.
      const check = (): unknown => setImmediate(() => this.countLegs() === 0 && this.finish());
      this.events.subscribe(({ type }) => type === 'leg.left' && check());
      // Legs that are hosted for other nodes leave without an event here, so the count is also polled.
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
