/** A reusable one-shot timer on a {@link Timeline}. Arming it allocates nothing. */
export class Timer {
  /** The time at which the timer fires, or `Infinity` while it is not armed. */
  deadline = Number.POSITIVE_INFINITY;
  /** The timer's position in the timeline's heap, or -1 while it is not armed. */
  slot = -1;
  /** Counts armings, so that timers with the same deadline fire in the order in which they were armed. */
  serial = 0;

  constructor(
    private readonly timeline: DrivenTimeline,
    readonly fire: () => void,
  ) {}

  get armed(): boolean {
    return this.slot >= 0;
  }

  at(deadline: number): void {
    this.timeline.schedule(this, deadline);
  }

  after(delay: number): void {
    this.at(this.timeline.now + delay);
  }

  precedes({ deadline, serial }: Timer): boolean {
    return this.deadline < deadline || (this.deadline === deadline && this.serial < serial);
  }

  cancel(): void {
    this.timeline.unschedule(this);
  }
}

/**
 * The only clock and source of timers that media code uses. Times are milliseconds since the Unix epoch, and
 * never go back.
 */
export interface Timeline {
  readonly now: number;
  timer(fire: () => void): Timer;
}

/**
 * Work that can wait is scheduled on multiples of this many ms, so that one wake-up of the worker serves all
 * of it.
 */
export const TICK = 100;

/** The first multiple of `step` after `time`. */
export function tickAfter(time: number, step = TICK): number {
  return (Math.floor(time / step) + 1) * step;
}

/**
 * A timeline whose owner advances it: a worker follows the system clock, and a simulation jumps from timer to
 * timer.
 */
export class DrivenTimeline implements Timeline {
  /**
   * This is initialised here, because V8 would allocate for each value of a field that began as undefined.
   */
  now = 0;
  /** The earliest deadline, or `Infinity`. It is a field, because V8 would allocate for a getter's result. */
  next = Number.POSITIVE_INFINITY;
  private readonly heap: Timer[] = [];
  private armings = 0;

  constructor(now: number) {
    this.now = now;
  }

  /** Whether a timer has been due for `ms` or more. */
  isDue(ms: number): boolean {
    return this.next + ms <= this.now;
  }

  timer(fire: () => void): Timer {
    return new Timer(this, fire);
  }

  /** Advances `now` to the clock's time, without firing any timer. */
  follow(clock: { readonly now: number }): void {
    if (clock.now > this.now) this.now = clock.now;
  }

  /** Fires the earliest timer, which must be due. A late timer sees the real time, not its deadline. */
  fireNext(): void {
    const timer = this.heap[0] as Timer;
    this.unschedule(timer);
    timer.fire();
  }

  schedule(timer: Timer, deadline: number): void {
    timer.deadline = deadline;
    timer.serial = this.armings++;
    this.settle(timer, timer.armed ? timer.slot : this.heap.length);
  }

  unschedule(timer: Timer): void {
    if (!timer.armed) return;
    const last = this.heap.pop() as Timer;
    if (last !== timer) this.settle(last, timer.slot);
    else if (this.heap.length === 0) this.next = Number.POSITIVE_INFINITY;
    timer.slot = -1;
    timer.deadline = Number.POSITIVE_INFINITY;
  }

  /** Sifts `timer` up or down from the vacant `slot`. */
  private settle(timer: Timer, slot: number): void {
    const { heap } = this;
    while (slot > 0) {
      const parent = heap[(slot - 1) >> 1] as Timer;
      if (parent.precedes(timer)) break;
      slot = this.swapInto(slot, parent);
    }
    for (let first = 2 * slot + 1; first < heap.length; first = 2 * slot + 1) {
      let child = heap[first] as Timer;
      const sibling = first + 1 < heap.length ? heap[first + 1] : undefined;
      if (sibling?.precedes(child)) child = sibling;
      if (timer.precedes(child)) break;
      slot = this.swapInto(slot, child);
    }
    this.swapInto(slot, timer);
    this.next = (heap[0] as Timer).deadline;
  }

  private swapInto(slot: number, timer: Timer): number {
    const vacated = timer.slot;
    this.heap[slot] = timer;
    timer.slot = slot;
    return vacated;
  }
}
