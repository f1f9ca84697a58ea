import type { Timeline } from '../../base/timeline.ts';
import type { DataSignal } from './signals.ts';
import type { TopicMember } from './topic.ts';
import { type ChannelCarrier, TrunkChannel } from './trunk-channel.ts';

export interface TrunkChannelListener {
  add(member: TopicMember): void;
  changed(member: TopicMember): void;
  remove(member: TopicMember): void;
  /** Called when another relay has told all its subscriptions. */
  trunkSynced(): void;
}

/**
 * Carries data channel messages to and from one other relay. Each relay subscribes to the labels that are open
 * on its side, and a message crosses once however many readers are beyond. This outlives a trunk: senders wait
 * while there is none, and the next one carries what had not settled.
 */
export class TrunkChannels implements ChannelCarrier {
  synced = false;
  /** The labels to which the other relay has subscribed. */
  private readonly channels = new Map<string, TrunkChannel>();
  /** The labels that were subscribed to on the last trunk, and not yet on this one. */
  private readonly unconfirmed = new Set<TrunkChannel>();
  /** The labels that are open on this side. */
  private readonly wanted = new Set<string>();
  /** The labels to which this relay has subscribed on this trunk. */
  private readonly subscribed = new Set<string>();
  private transmit: ((signal: DataSignal) => void) | undefined;
  private saidSynced = false;
  private lastNumber = 0;

  constructor(
    readonly timeline: Timeline,
    private readonly listener: TrunkChannelListener,
  ) {}

  get hasUnsettled(): boolean {
    return [...this.channels.values()].some(({ unsettled }) => unsettled.length > 0);
  }

  /** `transmit` must deliver each signal once and in order to the other relay's `TrunkChannels`. */
  connect(transmit: (signal: DataSignal) => void): void {
    this.transmit = transmit;
    for (const label of this.wanted) this.subscribe(label);
    // The other relay takes messages only for a label that is subscribed to, and their senders may have left.
    for (const { label, unsettled } of this.channels.values())
      if (unsettled.length > 0) this.subscribe(label);
  }

  /** Passes on what the trunk has brought, and keeps what it has not delivered. */
  disconnect(): void {
    this.transmit = undefined;
    this.synced = this.saidSynced = false;
    this.subscribed.clear();
    for (const channel of this.channels.values()) {
      this.unconfirmed.add(channel);
      channel.flushing = true;
      this.listener.changed(channel);
      channel.flushing = false;
      channel.forgetCredit();
    }
  }

  /** Takes on the readers and unsettled messages of a relay that used to lie between here and this one's. */
  inherit({ channels }: TrunkChannels): void {
    for (const { label, unsettled } of channels.values()) {
      const channel = this.open(label);
      this.unconfirmed.add(channel);
      for (const envelope of unsettled) channel.send(envelope.message, envelope);
      this.listener.add(channel);
    }
  }

  setWanted(label: string, wanted: boolean): void {
    if (wanted) {
      this.wanted.add(label);
      this.subscribe(label);
    } else if (this.wanted.delete(label) && this.synced) this.unsubscribe(label);
  }

  saySynced(): void {
    if (this.saidSynced || !this.transmit) return;
    this.saidSynced = true;
    this.send({ type: 'synced' });
  }

  nextNumber(): number {
    return ++this.lastNumber;
  }

  send(signal: DataSignal): void {
    this.transmit?.(signal);
  }

  receive(signal: DataSignal): void {
    if (signal.type === 'synced') {
      this.onSynced();
      return;
    }
    const channel = this.channels.get(signal.label);
    if (channel) {
      this.unconfirmed.delete(channel);
      channel.receive(signal);
      this.listener.changed(channel);
    } else if (signal.type === 'subscribe') this.listener.add(this.open(signal.label));
  }

  close(): void {
    for (const channel of this.channels.values()) this.remove(channel);
  }

  private onSynced(): void {
    for (const channel of this.unconfirmed) this.remove(channel);
    this.synced = true;
    for (const channel of this.channels.values()) channel.resend();
    for (const label of this.subscribed) if (!this.wanted.has(label)) this.unsubscribe(label);
    for (const channel of this.channels.values()) this.listener.changed(channel);
    this.listener.trunkSynced();
  }

  private subscribe(label: string): void {
    if (!this.transmit || this.subscribed.has(label)) return;
    this.subscribed.add(label);
    this.send({ type: 'subscribe', label });
  }

  private unsubscribe(label: string): void {
    if (this.subscribed.delete(label)) this.send({ type: 'unsubscribe', label });
  }

  private open(label: string): TrunkChannel {
    const channel: TrunkChannel = new TrunkChannel(this, label, () => this.remove(channel));
    this.channels.set(label, channel);
    return channel;
  }

  private remove(channel: TrunkChannel): void {
    this.channels.delete(channel.label);
    this.unconfirmed.delete(channel);
    this.listener.remove(channel);
    channel.release();
  }
}
