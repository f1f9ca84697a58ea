import type { Timeline, Timer } from '../../base/timeline.ts';
import type { DataChannel, DataMessage } from '../../leg/data/channel.ts';
import { DROP } from '../../leg/data/metrics.ts';

const CHECK_MS = 2000;
/** What a reader that keeps other readers waiting must take between checks: 128 kbit/s. */
const MIN_PROGRESS = 32_000;
/** How long one that keeps only senders waiting may take nothing at all. */
const MAX_STALL_MS = 30_000;

/** A reader without room, as it was last checked. */
interface Laggard {
  progress: number;
  movedAt: number;
}

/**
 * The channels of a room that share a label. A message goes to all of them at once, so it waits in its
 * sender's receive window until every reliable one has room; the window is what slows the sender.
 */
export class Topic {
  readonly channels = new Set<DataChannel>();
  /** Channels with messages waiting, in the order of their turns. */
  private readonly senders = new Set<DataChannel>();
  private laggards = new Map<DataChannel, Laggard>();
  private readonly check: Timer;
  private pumping = false;

  constructor(private readonly timeline: Timeline) {
    this.check = timeline.timer(() => this.checkLaggards());
  }

  changed(channel: DataChannel): void {
    if (channel.waiting > 0 || channel.finished) this.senders.add(channel);
    this.pump();
  }

  /** Its peer was told that its last messages arrived, so they are passed on whether there is room or not. */
  remove(channel: DataChannel): void {
    this.channels.delete(channel);
    this.senders.delete(channel);
    this.laggards.delete(channel);
    if (channel.waiting > 0) {
      for (const reader of this.readersOf(channel)) if (reader.overrun) reader.close('slow-reader');
    }
    for (let message = channel.take(); message; message = channel.take()) this.relay(channel, message);
    if (this.channels.size === 0) this.check.cancel();
    else this.pump();
  }

  /** Closing a channel on the way calls this again, and the loop that is under way sees to that. */
  private pump(): void {
    if (this.pumping || this.senders.size === 0) return;
    this.pumping = true;
    for (const sender of this.senders) {
      if (sender.waiting > 0 && this.blockersOf(sender).length > 0) continue;
      const message = sender.take();
      if (message) this.relay(sender, message);
      this.senders.delete(sender);
      if (sender.waiting > 0) this.senders.add(sender);
      else if (sender.finished) sender.close('closed');
    }
    this.pumping = false;
    if (this.senders.size > 0 && !this.check.armed) this.check.after(0);
  }

  private relay(sender: DataChannel, message: DataMessage): void {
    for (const reader of this.readersOf(sender)) {
      if (reader.reliable || reader.hasRoom) reader.send(message);
      else reader.leg.drop(DROP['data-reader-behind']);
    }
  }

  private readersOf({ leg }: DataChannel): DataChannel[] {
    return [...this.channels].filter((channel) => channel.leg !== leg && !channel.finished);
  }

  private blockersOf(sender: DataChannel): DataChannel[] {
    return this.readersOf(sender).filter((reader) => reader.reliable && !reader.hasRoom);
  }

  /** A reliable channel cannot skip messages, so a reader that holds everyone up is closed. */
  private checkLaggards(): void {
    const { now } = this.timeline;
    const before = this.laggards;
    const tooSlow = new Set<DataChannel>();
    this.laggards = new Map();
    for (const sender of this.senders) {
      const blockers = this.blockersOf(sender);
      const othersWait = this.readersOf(sender).some(({ hasRoom }) => hasRoom);
      for (const reader of blockers) {
        const { progress } = reader;
        const last = before.get(reader);
        const movedAt = last?.progress === progress ? last.movedAt : now;
        this.laggards.set(reader, { progress, movedAt });
        if (!last) continue;
        const crawls = progress - last.progress < MIN_PROGRESS;
        if (othersWait ? crawls : now - movedAt >= MAX_STALL_MS) tooSlow.add(reader);
      }
    }
    if (this.laggards.size > 0) this.check.after(CHECK_MS);
    for (const reader of tooSlow) reader.close('slow-reader');
    this.pump();
  }
}
