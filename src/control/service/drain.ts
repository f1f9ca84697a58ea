import { setTimeout as sleep } from 'node:timers/promises';
import { Refusal } from '../../base/refusal.ts';
import type { Events } from '../events.ts';
import { LONGEST_TIMER } from './records.ts';

/**
 * How often the legs are counted, in ms. Legs that move, or are hosted for other nodes, go with no
 * `leg.left`.
 */
const POLL_INTERVAL = 200;
/** The longest that the last tasks of a drain may delay the exit, in ms. */
const END_TIMEOUT = 5000;

/**
 * The last phase of a server's life, in which it takes no new rooms and waits for its legs to leave or move.
 */
export class Drain {
  /** When the calls that are left will be ended; undefined until the drain begins. */
  deadline: Date | undefined;
  /** Resolves once a drain has seen its last leg go, or its deadline, and has run its last tasks. */
  readonly finished: Promise<void>;
  private end: () => void = () => {};
  private readonly beginListeners: (() => void)[] = [];
  private readonly lastTasks: (() => Promise<void>)[] = [];

  constructor(
    private readonly seconds: number,
    private readonly events: Events,
    private readonly countLegs: () => number,
  ) {
    const ended = new Promise<void>((resolve) => {
      this.end = resolve;
    });
    this.finished = ended.then(() =>
      Promise.race([this.runLastTasks(), sleep(END_TIMEOUT, undefined, { ref: false })]),
    );
  }

  onBegin(listener: () => void): void {
    this.beginListeners.push(listener);
  }

  /**
   * Adds a task that runs before the server closes. Tasks run one at a time, in the order in which they were
   * added.
   */
  onEnd(task: () => Promise<void>): void {
    this.lastTasks.push(task);
  }

  /** Starts the drain. A second call changes nothing. */
  begin(): { deadline: string; legs: number } {
    if (!this.deadline) {
      const timeout = Math.min(1000 * this.seconds, LONGEST_TIMER);
      this.deadline = new Date(Date.now() + timeout);
      setTimeout(this.end, timeout).unref();
      // The check runs in a later turn, so that the request that removed the last leg is answered first.
      const check = (): unknown => setImmediate(() => this.countLegs() === 0 && this.end());
      this.events.subscribe(({ type }) => type === 'leg.left' && check());
      setInterval(check, POLL_INTERVAL).unref();
      check();
      for (const listener of this.beginListeners) listener();
    }
    return { deadline: this.deadline.toISOString(), legs: this.countLegs() };
  }

  /** Throws a `Refusal` once the drain has begun. */
  check(): void {
    if (this.deadline) throw new Refusal('exhausted', 'The server is draining, and takes no new rooms.');
  }

  private async runLastTasks(): Promise<void> {
    for (const task of this.lastTasks) await task();
  }
}
