import { counter } from '../../../base/meter.ts';
import type { Timer } from '../../../base/timeline.ts';
import type { ReceiveStream } from '../../../leg/receive/receive-stream.ts';
import { ParsedPacket } from '../parsed-packet.ts';
import { KeyFrameHistory } from './history.ts';
import { Replay } from './replay.ts';

const REPLAYS = counter(
  'weir_key_frame_replays_total',
  'Times that a receiver was started from kept packets.',
);

const TICK_MS = 10;
/**
 * How many ms a sender has to answer a key-frame request: one that has answered in time before, and any
 * other.
 */
const ANSWER_MS = { proven: 1000, unproven: 250 };
/** A replay waits while the receiver's pacer is this many ms behind, so that it keeps to the path's rate. */
const MAX_PACER_DELAY_MS = 40;

/** What a replay needs of a source's sink. */
export interface ReplaySink {
  /** The source that it is forwarding, if any. */
  readonly current: unknown;
  readonly pacerDelay: number;
  /** The next packet is a key frame that may be older than what it last forwarded. */
  onReplayStart(): void;
  /** The packets so far were given other timestamps than the source's cache has, and must not be resent. */
  forgetSent(): void;
}

export interface ReplaySource<Sink> {
  readonly stream: ReceiveStream;
  /** Completes `media`, and gives it to one sink. `isKey` is true for the first packet of a replay. */
  replayTo(sink: Sink, media: ParsedPacket, isKey: boolean): void;
  /** Makes the sink wait for a key frame again. */
  interrupt(sink: Sink): void;
}

const media = new ParsedPacket();

/** Starts a video source's waiting sinks from its last key frame, when a new one is slow to come. */
export class LateStart<Sink extends ReplaySink> {
  readonly history: KeyFrameHistory;
  /** The sinks that are being replayed to. They get no live packets. */
  readonly replays = new Map<Sink, Replay>();
  private readonly waitingSince = new Map<Sink, number>();
  private answers = false;
  private readonly timer: Timer;

  constructor(private readonly source: ReplaySource<Sink>) {
    const { meter, timeline } = source.stream.session;
    this.history = new KeyFrameHistory(meter);
    this.timer = timeline.timer(() => this.tick());
  }

  /** The sink has begun to wait for a key frame. */
  wait(sink: Sink): void {
    this.waitingSince.set(sink, this.source.stream.session.timeline.now);
    if (!this.history.isEmpty && !this.timer.armed) this.timer.after(0);
  }

  forget(sink: Sink): void {
    this.waitingSince.delete(sink);
    this.replays.delete(sink);
  }

  /** A key frame starts in order. Every sink that waits, or that is still catching up, goes on from it. */
  onKeyFrame(): void {
    const { now } = this.source.stream.session.timeline;
    for (const since of this.waitingSince.values()) this.answers = now - since < ANSWER_MS.proven;
    this.abandonReplays();
    this.waitingSince.clear();
  }

  /**
   * The history has begun anew at a key frame whose first packet came late. The sinks that wait get it at
   * once.
   */
  onLateKeyFrame(sinks: readonly Sink[]): void {
    this.abandonReplays();
    if (this.history.isEmpty) return;
    for (const sink of sinks) if (sink.current !== this.source) this.begin(sink, false);
  }

  /** Forgets the history, because later packets do not follow from it or it must not be shown. */
  clear(): void {
    this.history.clear();
    this.history.keySequence = Number.NEGATIVE_INFINITY;
    this.abandonReplays();
  }

  close(): void {
    this.history.clear();
    this.timer.cancel();
  }

  private abandonReplays(): void {
    if (this.replays.size === 0) return;
    const sinks = [...this.replays.keys()];
    this.replays.clear();
    for (const sink of sinks) this.source.interrupt(sink);
  }

  private tick(): void {
    if (this.history.isEmpty) {
      this.abandonReplays();
      return;
    }
    const { format, session } = this.source.stream;
    const canBeAsked = format.feedback.includes('nack pli') || format.feedback.includes('ccm fir');
    const patience = canBeAsked ? ANSWER_MS[this.answers ? 'proven' : 'unproven'] : 0;
    for (const [sink, replay] of this.replays) {
      if (sink.pacerDelay < MAX_PACER_DELAY_MS) replay.advance(TICK_MS);
      this.send(sink, replay);
    }
    for (const [sink, since] of this.waitingSince) {
      if (sink.current === this.source) this.waitingSince.delete(sink);
      // A sink that still forwards another source has a moving picture, and can wait.
      else if (!sink.current && session.timeline.now - since >= patience) this.begin(sink, true);
    }
    if (this.replays.size + this.waitingSince.size > 0) this.timer.after(TICK_MS);
  }

  private begin(sink: Sink, paced: boolean): void {
    const replay = new Replay(this.history, paced);
    this.waitingSince.delete(sink);
    this.replays.set(sink, replay);
    this.source.stream.session.meter.count(REPLAYS);
    if (paced) sink.onReplayStart();
    this.send(sink, replay);
    if (this.replays.size > 0 && !this.timer.armed) this.timer.after(TICK_MS);
  }

  private send(sink: Sink, replay: Replay): void {
    while (this.replays.has(sink) && replay.mayContinue && sink.pacerDelay < MAX_PACER_DELAY_MS) {
      if (replay.next(media)) this.source.replayTo(sink, media, media.sequence === this.history.keySequence);
      else this.replays.delete(sink);
    }
    if (replay.isRetimed) sink.forgetSent();
  }
}
