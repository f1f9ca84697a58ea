import type { Timeline } from '../../base/timeline.ts';
import type { DataChannel } from '../../leg/data/channel.ts';
import type { ChannelListener } from '../../leg/data/channels.ts';
import type { ChannelRefusal, CloseReason } from '../../leg/data/reasons.ts';
import type { LegState } from '../../leg/state.ts';
import type { ChannelEvent } from './events.ts';
import { Topic, type TopicMember } from './topic.ts';
import { type DataSignal, type TrunkChannelListener, TrunkChannels } from './trunk-channels.ts';

export interface RelayContext {
  readonly timeline: Timeline;
  emit(leg: LegState, event: ChannelEvent | { type: 'channels.lost' }): void;
}

/** Relays data channel messages by label among a room's legs and trunks. Opening a label subscribes to it. */
export class DataRelay implements ChannelListener, TrunkChannelListener {
  private readonly topics = new Map<string, Topic>();
  private readonly trunks = new Set<TrunkChannels>();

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

  /** `send` must deliver each signal once and in order to the other relay's `TrunkChannels`. */
  openTrunk(send: (signal: DataSignal) => void): TrunkChannels {
    const trunk = new TrunkChannels(this.room.timeline, send, this);
    this.trunks.add(trunk);
    for (const label of this.topics.keys()) trunk.setSubscribed(label, true);
    return trunk;
  }

  closeTrunk(trunk: TrunkChannels): void {
    this.trunks.delete(trunk);
    trunk.close();
  }

  add(member: TopicMember): void {
    const topic = this.topics.get(member.label) ?? new Topic(this.room.timeline);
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

  /** A trunk subscribes to a label while the topic has any member other than that trunk. */
  private updateSubscriptions(label: string, { members }: Topic): void {
    for (const trunk of this.trunks) {
      const wanted = [...members].some(({ owner }) => owner !== trunk);
      trunk.setSubscribed(label, wanted);
    }
  }
}
