import type { Timeline, Timer } from '../../base/timeline.ts';
import type { DataMessage } from '../../leg/data/channel.ts';
import type { CloseReason } from '../../leg/data/reasons.ts';
import { Envelope } from './envelope.ts';

const CHECK_MS = 2000;
/**
 * A reader that keeps other readers waiting must take this many bytes between checks, which is 128 kbit/s.
 */
const MIN_PROGRESS = 32_000;
/** A reader that keeps only senders waiting may take nothing at all for this long. */
const MAX_STALL_MS = 30_000;

/** A sender and reader of one label's messages: a leg's data channel, or a trunk to another relay. */
export interface TopicMember {
  readonly label: string;
  /** The leg or trunk that it belongs to. No message goes back to its sender's owner. */
  readonly owner: object;
  /** Whether it has closed its side. It reads no more, and leaves once its messages have been taken. */
  readonly finished: boolean;
  /** How many of its messages wait to be taken. */
  readonly waiting: number;
  /** Whether so many wait that they must be passed on even to readers without room. */
  readonly overfull?: boolean;
  /** Whether readers on another relay are waiting for its messages to be taken. */
  readonly hasWaitingReaders?: boolean;
  /** Whether senders wait while it has no room. Otherwise it misses their messages. */
  readonly reliable: boolean;
  readonly hasRoom: boolean;
  /** Whether it has been sent far more than it has room for. */
  readonly overrun: boolean;
  /** How many bytes it has read; undefined if it is never to be closed for being slow. */
  readonly progress: number | undefined;
  /** Whether it is sent a message that has been here before, as relays beyond it may have missed that. */
  readonly wantsRepeats?: boolean;
  take(): DataMessage | Envelope | undefined;
  send(message: DataMessage, envelope: Envelope): void;
  /** Called at each check while it has no room and other readers wait for it. */
  hurry?(): void;
  close(reason: CloseReason): void;
}

/** A reader that had no room at the last check. */
interface SlowReader {
  progress: number;
  movedAt: number;
}

/**
 * Relays messages among the members that share a label. A message goes to all of them at once, so it stays
 * with its sender until every reliable reader has room. That fills the sender's receive window and slows it.
 */
export class Topic {
  readonly members = new Set<TopicMember>();
  /** The members with messages waiting, in the order of their turns. */
  private readonly senders = new Set<TopicMember>();
  private slowReaders = new Map<TopicMember, SlowReader>();
  /** The number of the last message from each origin. */
  private readonly latest = new Map<number, number>();
  private readonly check: Timer;
  private pumping = false;

  constructor(
    private readonly timeline: Timeline,
    private readonly enclose: (message: DataMessage) => Envelope,
  ) {
    this.check = timeline.timer(() => this.checkSlowReaders());
  }

  /** Call when the member has a new message, has finished, or may have room again. */
  changed(member: TopicMember): void {
    if (member.overfull) this.flush(member);
    if (member.waiting > 0 || member.finished) this.senders.add(member);
    this.pump();
  }

  /** The member's last messages were acknowledged, so they are passed on even to readers without room. */
  remove(member: TopicMember): void {
    this.members.delete(member);
    this.senders.delete(member);
    this.slowReaders.delete(member);
    if (member.waiting > 0) this.flush(member);
    if (this.members.size === 0) this.check.cancel();
    else this.pump();
  }

  private flush(sender: TopicMember): void {
    for (const reader of this.readersOf(sender)) if (reader.overrun) reader.close('slow-reader');
    for (let message = sender.take(); message; message = sender.take()) this.relay(sender, message);
  }

  /**
   * Relays every message that can go now. Closing a member calls this again, and the running loop does that
   * work.
   */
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

  private relay(sender: TopicMember, taken: DataMessage | Envelope): void {
    const envelope = taken instanceof Envelope ? taken : this.enclose(taken);
    const { message, origin, sequence } = envelope;
    const isNew = sequence > (this.latest.get(origin) ?? 0);
    if (isNew) this.latest.set(origin, sequence);
    for (const reader of this.readersOf(sender))
      if (isNew || reader.wantsRepeats) reader.send(message, envelope);
  }

  private readersOf({ owner }: TopicMember): TopicMember[] {
    return [...this.members].filter((member) => member.owner !== owner && !member.finished);
  }

  private blockersOf(sender: TopicMember): TopicMember[] {
    return this.readersOf(sender).filter((reader) => reader.reliable && !reader.hasRoom);
  }

  /** A reliable channel cannot skip messages, so a reader that keeps everyone waiting is closed. */
  private checkSlowReaders(): void {
    const { now } = this.timeline;
    const before = this.slowReaders;
    const tooSlow = new Set<TopicMember>();
    this.slowReaders = new Map();
    for (const sender of this.senders) {
      const othersWait = sender.hasWaitingReaders || this.readersOf(sender).some(({ hasRoom }) => hasRoom);
      for (const reader of this.blockersOf(sender)) {
        const { progress } = reader;
        if (othersWait) reader.hurry?.();
        if (progress === undefined) continue;
        const last = before.get(reader);
        const movedAt = last?.progress === progress ? last.movedAt : now;
        this.slowReaders.set(reader, { progress, movedAt });
        if (!last) continue;
        const crawls = progress - last.progress < MIN_PROGRESS;
        if (othersWait ? crawls : now - movedAt >= MAX_STALL_MS) tooSlow.add(reader);
      }
    }
    if (this.senders.size > 0) this.check.after(CHECK_MS);
    for (const reader of tooSlow) reader.close('slow-reader');
    this.pump();
  }
}
