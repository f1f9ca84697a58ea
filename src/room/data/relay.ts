import type { Timeline } from '../../base/timeline.ts';
import type { DataChannel } from '../../leg/data/channel.ts';
import type { ChannelListener } from '../../leg/data/channels.ts';
import type { ChannelRefusal, CloseReason } from '../../leg/data/reasons.ts';
import type { Leg } from '../../leg/leg.ts';
import type { ChannelEvent } from './events.ts';
import { Topic } from './topic.ts';

export interface RelayContext {
  readonly timeline: Timeline;
  emit(leg: Leg, event: ChannelEvent | { type: 'channels.lost' }): void;
}

/** Relays messages among a room's legs, by label, whatever its mode. Opening a label is what subscribes to it. */
export class DataRelay implements ChannelListener {
  private readonly topics = new Map<string, Topic>();

  constructor(private readonly room: RelayContext) {}

  channelOpened(channel: DataChannel): void {
    const { leg, id, label } = channel;
    const topic = this.topics.get(label) ?? new Topic(this.room.timeline);
    this.topics.set(label, topic);
    topic.channels.add(channel);
    this.room.emit(leg, { type: 'channel.opened', channel: id, label });
  }

  channelRefused(leg: Leg, id: number, reason: ChannelRefusal): void {
    this.room.emit(leg, { type: 'channel.refused', channel: id, reason });
  }

  channelsLost(leg: Leg): void {
    this.room.emit(leg, { type: 'channels.lost' });
  }

  channelChanged(channel: DataChannel): void {
    this.topics.get(channel.label)?.changed(channel);
  }

  channelClosed(channel: DataChannel, reason: CloseReason): void {
    const { leg, id, label } = channel;
    const topic = this.topics.get(label);
    topic?.remove(channel);
    if (topic?.channels.size === 0) this.topics.delete(label);
    this.room.emit(leg, { type: 'channel.closed', channel: id, label, reason });
  }
}
