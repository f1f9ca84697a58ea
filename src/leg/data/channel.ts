import type { Series } from '../../base/meter.ts';
import { randomBits, systemRandom } from '../../base/random.ts';
import type { Association } from '../../transport/sctp/association.ts';
import { costOf } from '../../transport/sctp/limits.ts';
import type { Message } from '../../transport/sctp/reassembly.ts';
import type { LegState } from '../state.ts';
import { type Open, PPID } from './dcep.ts';
import { BYTES, DROP, MESSAGES } from './metrics.ts';
import type { CloseReason } from './reasons.ts';
import type { ChannelStats } from './schema.ts';

/**
 * How many bytes may wait to be sent on one channel, and on all of a leg's channels, before `hasRoom` is
 * false.
 */
const CHANNEL_BACKLOG = 1024 * 1024;
export const LEG_BACKLOG = 4 * CHANNEL_BACKLOG;

/** The PPID of a message from one channel to another, which no peer can send and none is sent. */
export const MARKER = 0xffff_ffff;

/** A message as it is relayed: its kind and its bytes. */
export interface DataMessage extends Pick<Message, 'ppid' | 'payload'> {
  /** Names the message on every relay: its channel's random number, and its place in that channel. */
  id?: [sender: number, serial: number];
}

/** Takes the messages that are relayed to a channel, and decides which of them its peer gets. */
export interface ChannelFilter {
  /** Whether the peer's own messages are still relayed. */
  readonly takesInput: boolean;
  onMessage(message: DataMessage): void;
}

/**
 * Counts the messages and bytes in one direction, for a channel's statistics and for the worker's metrics.
 */
class MessageCounter {
  messages = 0;
  bytes = 0;
  private readonly totals: Record<'messages' | 'bytes', Series>;

  constructor({ meter }: LegState, direction: 'in' | 'out') {
    this.totals = { messages: meter.series(MESSAGES, direction), bytes: meter.series(BYTES, direction) };
  }

  add(message: DataMessage): void {
    const size = sizeOf(message);
    this.messages++;
    this.bytes += size;
    this.totals.messages.value++;
    this.totals.bytes.value += size;
  }
}

/** One data channel: a pair of SCTP streams with one id (RFC 8831 §6.4). */
export class DataChannel {
  readonly label: string;
  /** Whether the peer has reset its stream. The channel closes once the room has taken its messages. */
  finished = false;
  filter: ChannelFilter | undefined;
  private readonly sender = randomBits(systemRandom, 48);
  /** The peer's messages that the room has not taken yet. They count against the receive window. */
  private readonly inbox: DataMessage[] = [];
  private readonly received: MessageCounter;
  private readonly sent: MessageCounter;

  constructor(
    readonly leg: LegState,
    private readonly association: Association,
    readonly id: number,
    private readonly open: Open,
    readonly close: (reason: CloseReason) => void,
    private readonly onWaiting: () => void,
  ) {
    this.label = open.label;
    this.received = new MessageCounter(leg, 'in');
    this.sent = new MessageCounter(leg, 'out');
  }

  /** Identifies who sends on this channel, so that the room does not relay a message back to its sender. */
  get owner(): object {
    return this.leg;
  }

  get reliable(): boolean {
    const { maxRetransmits, lifetime } = this.open.delivery;
    return maxRetransmits === undefined && lifetime === undefined;
  }

  get waiting(): number {
    return this.inbox.length;
  }

  get hasRoom(): boolean {
    const { queue } = this.association;
    return queue.costOn(this.id) < CHANNEL_BACKLOG && queue.cost < LEG_BACKLOG;
  }

  /**
   * Whether the backlog is twice its limit. That happens only when leaving senders' messages are queued
   * without waiting for room.
   */
  get overrun(): boolean {
    return this.association.queue.cost >= 2 * LEG_BACKLOG;
  }

  /** Bytes that the peer has acknowledged, on any channel. */
  get progress(): number {
    return this.association.ackedBytes;
  }

  /** Whether the room has taken the first `count` of the peer's messages, or all that it can count on. */
  hasRelayed(count: number): boolean {
    return this.waiting === 0 && (!this.reliable || this.received.messages >= count);
  }

  put(message: DataMessage): void {
    const { ppid, payload } = message;
    this.received.add(message);
    if (this.filter?.takesInput === false) return;
    this.enqueue({ ppid, payload, id: [this.sender, this.received.messages] });
  }

  /** Sends a marker to the label's other channels, after the peer's messages so far. */
  mark(payload: Buffer): void {
    this.enqueue({ ppid: MARKER, payload });
  }

  take(): DataMessage | undefined {
    const message = this.inbox.shift();
    if (message) this.association.hold(-costOf(message.payload));
    return message;
  }

  send(message: DataMessage): void {
    if (this.filter) this.filter.onMessage(message);
    else if (message.ppid !== MARKER) this.deliver(message);
  }

  deliver(message: DataMessage): void {
    const { ppid, payload } = message;
    if (!this.reliable && !this.hasRoom) {
      this.leg.drop(DROP['data-reader-behind']);
      return;
    }
    const limit = this.leg.description.data?.maxMessageSize;
    if (limit && payload.length > limit) {
      this.leg.drop(DROP['data-too-large']);
      return;
    }
    this.sent.add(message);
    this.association.send({ stream: this.id, ppid, payload }, this.open.delivery);
  }

  stats(): ChannelStats {
    const { label, protocol, delivery } = this.open;
    return {
      id: this.id,
      label,
      protocol,
      ordered: !delivery.unordered,
      maxRetransmits: delivery.maxRetransmits,
      maxPacketLifeTime: delivery.lifetime,
      messagesReceived: this.received.messages,
      bytesReceived: this.received.bytes,
      messagesSent: this.sent.messages,
      bytesSent: this.sent.bytes,
      waiting: this.waiting,
    };
  }

  private enqueue(message: DataMessage): void {
    this.inbox.push(message);
    this.association.hold(costOf(message.payload));
    this.onWaiting();
  }
}

function sizeOf({ ppid, payload }: DataMessage): number {
  return ppid === PPID.emptyText || ppid === PPID.emptyBinary ? 0 : payload.length;
}
