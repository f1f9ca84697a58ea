import type { Random } from '../../base/random.ts';
import type { Timeline } from '../../base/timeline.ts';
import type { DataChannel, DataMessage } from '../../leg/data/channel.ts';
import type { ChannelListener } from '../../leg/data/channels.ts';
import type { ChannelRefusal, CloseReason } from '../../leg/data/reasons.ts';
import type { LegState } from '../../leg/state.ts';
import type { TrunkDescription } from '../cascade/description.ts';
import { Envelope } from './envelope.ts';
import type { ChannelEvent } from './events.ts';
import type { DataSignal } from './signals.ts';
import { Topic, type TopicMember } from './topic.ts';
import { type TrunkChannelListener, TrunkChannels } from './trunk-channels.ts';

export interface RelayContext {
  readonly timeline: Timeline;
  readonly random: Random;
  emit(leg: LegState, event: ChannelEvent | { type: 'channels.lost' }): void;
}

/** Relays data channel messages by label among a room's legs and trunks. Opening a label subscribes to it. */
export class DataRelay implements ChannelListener, TrunkChannelListener {
  private readonly topics = new Map<string, Topic>();
  /** The channels that are shared with other relays, by the secondary's number. */
  private readonly trunks = new Map<number, TrunkChannels>();
  private origin: number | undefined;
  private sequence = 0;

  constructor(private readonly room: RelayContext) {}

  channelOpened(channel: DataChannel): void {
    const { leg, id, label } = channel;
    this.add(channel);
    this.room.emit(leg, { type: 'channel.opened', channel: id, label });
  }

  channelRefused(leg: LegState, id: number, reason: ChannelRefusal): void {
    this.room.emit(leg, { type: 'channel.refused', channel: id, reason });
  }

  channelsLost(leg: LegState): void {
    this.room.emit(leg, { type: 'channels.lost' });
  }

  channelChanged(channel: DataChannel): void {
    this.changed(channel);
  }

  channelClosed(channel: DataChannel, reason: CloseReason): void {
    const { leg, id, label } = channel;
    this.remove(channel);
    this.room.emit(leg, { type: 'channel.closed', channel: id, label, reason });
  }

  /** Whether a message waits here, or has yet to reach a relay beyond. */
  get hasDataUnderWay(): boolean {
    const isWaiting = [...this.topics.values()].some(({ members }) =>
      [...members].some(({ waiting }) => waiting),
    );
    return isWaiting || [...this.trunks.values()].some(({ hasUnsettled }) => hasUnsettled);
  }

  /** Gives the channels that are shared with a relay their first trunk, or another. */
  connectTrunk(
    { relay, end }: Pick<TrunkDescription, 'relay' | 'end'>,
    send: (signal: DataSignal) => void,
  ): TrunkChannels {
    const trunk = this.trunks.get(relay) ?? this.addTrunk(relay);
    trunk.connect(send);
    if (end === 'secondary') trunk.saySynced();
    return trunk;
  }

  /** `successors` are the relays that were reached through this trunk, and are about to get their own. */
  closeTrunk(relay: number, successors: readonly number[] = []): void {
    const trunk = this.trunks.get(relay);
    if (!trunk) return;
    this.trunks.delete(relay);
    for (const successor of successors) this.addTrunk(successor).inherit(trunk);
    trunk.close();
    this.trunkSynced();
  }

  closeTrunks(): void {
    for (const relay of this.trunks.keys()) this.closeTrunk(relay);
  }

  /**
   * The primary says that it has told all its subscriptions only when every secondary has. Otherwise, after a
   * crash, it would be sent messages for readers that it has not yet heard of, and drop them.
   */
  trunkSynced(): void {
    const trunks = [...this.trunks.values()];
    if (trunks.every(({ synced }) => synced)) for (const trunk of trunks) trunk.saySynced();
  }

  add(member: TopicMember): void {
    const topic = this.topics.get(member.label) ?? new Topic(this.room.timeline, this.enclose);
    this.topics.set(member.label, topic);
    topic.members.add(member);
    this.updateSubscriptions(member.label, topic);
  }

  changed(member: TopicMember): void {
    this.topics.get(member.label)?.changed(member);
  }

  remove(member: TopicMember): void {
    const topic = this.topics.get(member.label);
    if (!topic) return;
    topic.remove(member);
    if (topic.members.size === 0) this.topics.delete(member.label);
    this.updateSubscriptions(member.label, topic);
  }

  private readonly enclose = (message: DataMessage): Envelope => {
    this.origin ??= Math.floor(this.room.random() * 2 ** 48);
    return new Envelope(message, this.origin, ++this.sequence);
  };

  private addTrunk(relay: number): TrunkChannels {
    const trunk = new TrunkChannels(this.room.timeline, this);
    this.trunks.set(relay, trunk);
    for (const label of this.topics.keys()) trunk.setWanted(label, true);
    return trunk;
  }

  /** A trunk subscribes to a label while the topic has any member other than that trunk. */
  private updateSubscriptions(label: string, { members }: Topic): void {
    for (const trunk of this.trunks.values()) {
      const wanted = [...members].some(({ owner }) => owner !== trunk);
      trunk.setWanted(label, wanted);
    }
  }
}
