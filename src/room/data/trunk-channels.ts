import type { Timeline } from '../../base/timeline.ts';
import type { DataMessage } from '../../leg/data/channel.ts';
import { costOf } from '../../transport/sctp/limits.ts';
import type { TopicMember } from './topic.ts';

/** How many bytes of one label's messages may be on their way to the other relay, or waiting there. */
const WINDOW = 256 * 1024;
/**
 * Only senders that leave can exceed the window. Beyond this, their messages are passed on without waiting.
 */
const MAX_INBOX = 4 * 1024 * 1024;
/** For how many ms a `hurry` holds. It is repeated every 2 s while it is true. */
const HURRY_MS = 3000;

/** What two relays tell each other about the data channels with one label. */
export type DataSignal = { label: string } & (
  | { type: 'subscribe' | 'unsubscribe' }
  /** `payload` is in base64. */
  | { type: 'message'; ppid: number; payload: string; id?: DataMessage['id'] }
  /** Messages of this cost have been passed on, which opens the window by as much. */
  | { type: 'credit'; cost: number }
  /** Readers on this side are waiting for a slow reader on the other. */
  | { type: 'hurry' }
);

export interface TrunkChannelListener {
  add(member: TopicMember): void;
  changed(member: TopicMember): void;
  remove(member: TopicMember): void;
}

/**
 * Carries data channel messages over one trunk. Each relay subscribes to the labels that are open on its
 * side, and a message crosses once however many readers are beyond.
 */
export class TrunkChannels {
  /** The labels to which the other relay has subscribed. */
  private readonly channels = new Map<string, TrunkChannel>();
  /** The labels to which this relay has subscribed. */
  private readonly subscribed = new Set<string>();

  constructor(
    readonly timeline: Timeline,
    readonly send: (signal: DataSignal) => void,
    private readonly listener: TrunkChannelListener,
  ) {}

  setSubscribed(label: string, subscribed: boolean): void {
    if (subscribed === this.subscribed.has(label)) return;
    if (subscribed) this.subscribed.add(label);
    else this.subscribed.delete(label);
    this.send({ type: subscribed ? 'subscribe' : 'unsubscribe', label });
  }

  receive(signal: DataSignal): void {
    const channel = this.channels.get(signal.label);
    if (channel) {
      channel.receive(signal);
      this.listener.changed(channel);
    } else if (signal.type === 'subscribe') {
      const opened: TrunkChannel = new TrunkChannel(this, signal.label, () => this.remove(opened));
      this.channels.set(signal.label, opened);
      this.listener.add(opened);
    }
  }

  close(): void {
    for (const channel of this.channels.values()) this.remove(channel);
  }

  private remove(channel: TrunkChannel): void {
    this.channels.delete(channel.label);
    this.listener.remove(channel);
  }
}

/** All the channels with one label beyond a trunk, as one member of that label's topic. */
class TrunkChannel implements TopicMember {
  readonly reliable = true;
  readonly overrun = false;
  /** The other relay closes its own slow readers, so a trunk is never closed as one. */
  readonly progress = undefined;
  finished = false;
  private readonly inbox: DataMessage[] = [];
  private inboxCost = 0;
  /** The cost of the messages that were taken from the inbox, and not yet credited to the other relay. */
  private creditOwed = 0;
  /** The cost of the messages that were sent, and not yet credited by the other relay. */
  private unacknowledged = 0;
  private hurriedAt = Number.NEGATIVE_INFINITY;

  constructor(
    readonly owner: TrunkChannels,
    readonly label: string,
    readonly close: () => void,
  ) {}

  get waiting(): number {
    return this.inbox.length;
  }

  get hasRoom(): boolean {
    return this.unacknowledged < WINDOW;
  }

  get overfull(): boolean {
    return this.inboxCost > MAX_INBOX;
  }

  get hasWaitingReaders(): boolean {
    return this.owner.timeline.now - this.hurriedAt < HURRY_MS;
  }

  receive(signal: DataSignal): void {
    if (signal.type === 'message') {
      const payload = Buffer.from(signal.payload, 'base64');
      this.inbox.push({ ppid: signal.ppid, payload, id: signal.id });
      this.inboxCost += costOf(payload);
    } else if (signal.type === 'credit') {
      this.unacknowledged = Math.max(0, this.unacknowledged - signal.cost);
    } else if (signal.type === 'hurry') {
      this.hurriedAt = this.owner.timeline.now;
    } else {
      this.finished = signal.type === 'unsubscribe';
    }
  }

  take(): DataMessage | undefined {
    const message = this.inbox.shift();
    if (!message) return undefined;
    const cost = costOf(message.payload);
    this.inboxCost -= cost;
    this.creditOwed += cost;
    if (this.inbox.length === 0 || this.creditOwed >= WINDOW / 4) {
      this.owner.send({ type: 'credit', label: this.label, cost: this.creditOwed });
      this.creditOwed = 0;
    }
    return message;
  }

  send({ ppid, payload, id }: DataMessage): void {
    this.unacknowledged += costOf(payload);
    this.owner.send({ type: 'message', label: this.label, ppid, payload: payload.toString('base64'), id });
  }

  hurry(): void {
    this.owner.send({ type: 'hurry', label: this.label });
  }
}
