import type { Timeline, Timer } from '../../base/timeline.ts';
import type { DataMessage } from '../../leg/data/channel.ts';
import { costOf } from '../../transport/sctp/limits.ts';
import { Envelope } from './envelope.ts';
import type { LabelSignal, MessageSignal } from './signals.ts';
import type { TopicMember } from './topic.ts';

/** How many bytes of one label's messages may be on their way to the other relay, or waiting there. */
const WINDOW = 256 * 1024;
/**
 * Only senders that leave can exceed the window. Beyond this, their messages are passed on without waiting.
 */
const MAX_INBOX = 4 * 1024 * 1024;
/** For how many ms a `hurry` holds. It is repeated every 2 s while it is true. */
const HURRY_MS = 3000;

export interface ChannelCarrier {
  readonly timeline: Timeline;
  /** Whether messages may be sent, as both relays know each other's subscriptions. */
  readonly synced: boolean;
  nextNumber(): number;
  send(signal: LabelSignal): void;
}

/** A message with its number on the trunk. */
interface Numbered {
  readonly envelope: Envelope;
  readonly number: number;
}

/** All the channels with one label beyond a trunk, as one member of that label's topic. */
export class TrunkChannel implements TopicMember {
  readonly reliable = true;
  readonly overrun = false;
  readonly wantsRepeats = true;
  /** The other relay closes its own slow readers, so a trunk is never closed as one. */
  readonly progress = undefined;
  finished = false;
  /** Set while the inbox is being emptied, because its trunk has gone. */
  flushing = false;
  private readonly inbox: Numbered[] = [];
  private inboxCost = 0;
  /** The messages that were taken from the inbox, and that the other relay still keeps. */
  private taken: Numbered[] = [];
  /** The cost of the messages that were taken from the inbox, and not yet credited to the other relay. */
  private creditOwed = 0;
  private readonly creditTimer: Timer;
  /** The messages for the other relay that have not settled. A new trunk carries them again. */
  private readonly kept: Numbered[] = [];
  /** The cost of the messages that were sent, and not yet credited by the other relay. */
  private unacknowledged = 0;
  private hurriedAt = Number.NEGATIVE_INFINITY;

  constructor(
    readonly owner: ChannelCarrier,
    readonly label: string,
    readonly close: () => void,
  ) {
    this.creditTimer = owner.timeline.timer(() => this.sendCredit());
  }

  get waiting(): number {
    return this.inbox.length;
  }

  get hasRoom(): boolean {
    return this.owner.synced && this.unacknowledged < WINDOW;
  }

  get overfull(): boolean {
    return this.flushing || this.inboxCost > MAX_INBOX;
  }

  get hasWaitingReaders(): boolean {
    return this.owner.timeline.now - this.hurriedAt < HURRY_MS;
  }

  get unsettled(): Envelope[] {
    return this.kept.map(({ envelope }) => envelope);
  }

  receive(signal: LabelSignal): void {
    if (signal.type === 'message') this.put(signal);
    else if (signal.type === 'credit') {
      this.unacknowledged = Math.max(0, this.unacknowledged - signal.cost);
      this.release(signal.settled);
    } else if (signal.type === 'hurry') this.hurriedAt = this.owner.timeline.now;
    else this.finished = signal.type === 'unsubscribe';
  }

  take(): Envelope | undefined {
    const first = this.inbox.shift();
    if (!first) return undefined;
    const cost = costOf(first.envelope.message.payload);
    this.inboxCost -= cost;
    this.creditOwed += cost;
    this.taken.push(first);
    this.creditSoon();
    return first.envelope;
  }

  send(_: DataMessage, envelope: Envelope): void {
    const numbered = { envelope, number: this.owner.nextNumber() };
    envelope.hold();
    this.kept.push(numbered);
    if (this.owner.synced) this.transmit(numbered);
  }

  hurry(): void {
    this.owner.send({ type: 'hurry', label: this.label });
  }

  /** Forgets what was owed to and by the other end of a trunk that has gone. */
  forgetCredit(): void {
    this.taken = [];
    this.creditOwed = this.unacknowledged = 0;
  }

  resend(): void {
    for (const numbered of this.kept) this.transmit(numbered);
  }

  /** Stops keeping the messages that are numbered up to `last`. */
  release(last = Number.POSITIVE_INFINITY): void {
    const count = this.kept.findIndex(({ number }) => number > last);
    for (const { envelope } of this.kept.splice(0, count < 0 ? this.kept.length : count)) envelope.release();
  }

  private put({ number, origin, sequence, message }: MessageSignal): void {
    const payload = Buffer.from(message.payload, 'base64');
    const envelope = new Envelope({ ...message, payload }, origin, sequence, () => this.creditSoon());
    this.inbox.push({ envelope, number });
    this.inboxCost += costOf(payload);
  }

  private transmit({ number, envelope: { origin, sequence, message } }: Numbered): void {
    this.unacknowledged += costOf(message.payload);
    const encoded = { ...message, payload: message.payload.toString('base64') };
    this.owner.send({ type: 'message', label: this.label, number, origin, sequence, message: encoded });
  }

  /** The credit waits for the end of the turn, by when other trunks hold the messages that were taken. */
  private creditSoon(): void {
    if (!this.creditTimer.armed) this.creditTimer.after(0);
  }

  private sendCredit(): void {
    const { label, creditOwed: cost, taken } = this;
    const count = taken.findIndex(({ envelope }) => !envelope.settled);
    const settled = taken.splice(0, count < 0 ? taken.length : count).at(-1)?.number ?? 0;
    this.creditOwed = 0;
    if (cost > 0 || settled > 0) this.owner.send({ type: 'credit', label, cost, settled });
  }
}
