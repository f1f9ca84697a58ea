import { randomUUID } from 'node:crypto';
import type { WeirEvent } from '../events.ts';
import type { WebhookMessage, WebhookSender } from './sender.ts';

const DELIVERED_TYPES = /^(room|leg|recording)\./;
/** The most requests in progress. A room has only one at a time. */
const CONCURRENCY = 16;
/** The most events that may wait for one room. Closing a room of 2,000 legs makes 2,001. */
const MAX_EVENTS_PER_ROOM = 5000;
/** The most that may wait for all rooms, in characters of JSON. */
const MAX_BACKLOG = 16 * 1024 * 1024;
/** The wait after a failure doubles from the first of these to the second, in ms. */
const FIRST_DELAY = 1000;
const LONGEST_DELAY = 60_000;
/**
 * An event that fails when it is older than this, in ms, is given up, so that its room's later events can go.
 */
const MAX_AGE = 15 * 60_000;
/** How long a server that is stopping goes on delivering, in ms. */
const CLOSE_TIMEOUT = 3000;
/** The wait after a failure in that time, in ms. */
const CLOSING_DELAY = 500;
const LOG_INTERVAL = 60_000;

interface RoomQueue {
  readonly room: string;
  readonly messages: (WebhookMessage & { queuedAt: number })[];
  /** The failed attempts since the last success. */
  failures: number;
  /** Present while the room waits to try again. */
  retry?: NodeJS.Timeout;
}

/** Delivers events to the webhook: in order for each room, and with rooms independent of one another. */
export class WebhookQueue {
  /** Events by how they ended. */
  readonly outcomes = { delivered: 0, expired: 0, overflowed: 0 };
  failedAttempts = 0;
  /** The events that are not yet delivered. */
  waiting = 0;
  private backlog = 0;
  private readonly rooms = new Map<string, RoomQueue>();
  /** The rooms that wait for one of the `CONCURRENCY` requests, in turn. */
  private readonly ready = new Set<RoomQueue>();
  private inProgress = 0;
  private closing = false;
  private onEmpty = (): void => {};
  /** By message, when it may next be logged. */
  private readonly quietUntil = new Map<string, number>();

  constructor(
    private readonly sender: Pick<WebhookSender, 'send' | 'close'>,
    private readonly log: { warn(fields: object, message: string): void },
  ) {}

  /** Queues a room, leg or recording event, and ignores any other. It never waits. */
  add(event: WeirEvent): void {
    if (!DELIVERED_TYPES.test(event.type) || !('room' in event)) return;
    const { room } = event;
    const body = JSON.stringify(event);
    const queue = this.rooms.get(room) ?? { room, messages: [], failures: 0 };
    if (queue.messages.length >= MAX_EVENTS_PER_ROOM || this.backlog + body.length > MAX_BACKLOG) {
      this.outcomes.overflowed++;
      this.warn({ room }, "The webhook's queue is full, so events are being dropped");
      return;
    }
    queue.messages.push({ id: `msg_${randomUUID()}`, body, queuedAt: Date.now() });
    this.waiting++;
    this.backlog += body.length;
    if (this.rooms.has(room)) return;
    this.rooms.set(room, queue);
    this.schedule(queue);
  }

  /** Delivers what it can within `CLOSE_TIMEOUT`, with no more backoff. */
  async close(): Promise<void> {
    this.closing = true;
    for (const queue of this.rooms.values()) if (queue.retry) this.schedule(queue);
    let timer: NodeJS.Timeout | undefined;
    await new Promise<void>((resolve) => {
      this.onEmpty = resolve;
      timer = setTimeout(resolve, CLOSE_TIMEOUT);
      if (this.rooms.size === 0) resolve();
    });
    clearTimeout(timer);
    if (this.waiting > 0) this.log.warn({ events: this.waiting }, 'Stopping with webhook events undelivered');
    for (const { retry } of this.rooms.values()) clearTimeout(retry);
    this.rooms.clear();
    this.ready.clear();
    this.sender.close();
  }

  private schedule(queue: RoomQueue): void {
    clearTimeout(queue.retry);
    queue.retry = undefined;
    this.ready.add(queue);
    this.startRequests();
  }

  private startRequests(): void {
    for (const queue of this.ready) {
      if (this.inProgress === CONCURRENCY) return;
      this.ready.delete(queue);
      void this.attempt(queue);
    }
  }

  private async attempt(queue: RoomQueue): Promise<void> {
    const { room, messages } = queue;
    const [message] = messages;
    if (!message) return;
    this.inProgress++;
    const failure = await this.sender.send(message);
    this.inProgress--;
    if (!this.rooms.has(room)) return;
    if (failure) {
      this.failedAttempts++;
      this.warn({ room, cause: failure.cause }, 'The webhook failed');
    }
    if (!failure || Date.now() - message.queuedAt > MAX_AGE) {
      messages.shift();
      this.waiting--;
      this.backlog -= message.body.length;
      this.outcomes[failure ? 'expired' : 'delivered']++;
      queue.failures = 0;
      if (messages.length > 0) this.ready.add(queue);
      else this.rooms.delete(room);
    } else {
      const delay = this.closing ? CLOSING_DELAY : delayAfter(++queue.failures, failure.retryAfter);
      queue.retry = setTimeout(() => this.schedule(queue), delay);
    }
    this.startRequests();
    if (this.rooms.size === 0) this.onEmpty();
  }

  private warn(fields: object, message: string): void {
    if (Date.now() < (this.quietUntil.get(message) ?? 0)) return;
    this.quietUntil.set(message, Date.now() + LOG_INTERVAL);
    this.log.warn(fields, message);
  }
}

/**
 * The backoff is shortened at random by up to a quarter, so that rooms that failed together do not retry
 * together.
 */
function delayAfter(failures: number, retryAfter = 0): number {
  const backoff = Math.min(LONGEST_DELAY, FIRST_DELAY * 2 ** (failures - 1)) * (1 - Math.random() / 4);
  return Math.max(backoff, Math.min(LONGEST_DELAY, retryAfter));
}
