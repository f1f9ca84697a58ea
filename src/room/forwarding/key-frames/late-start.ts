import { counter } from '../../../base/meter.ts';
import type { Timeline, Timer } from '../../../base/timeline.ts';
import type { ReceiveStream } from '../../../leg/receive/receive-stream.ts';
import type { ExtendedSequence, Sequence } from '../../../wire/numbers.ts';
import type { RtpPacket } from '../../../wire/rtp.ts';
import { isMuted } from '../../subscription.ts';
import { ParsedPacket } from '../parsed-packet.ts';
import { CatchUpRate, type ReceiverPath } from './catch-up-rate.ts';
import { KeyFrameHistory } from './history.ts';
import { Replay } from './replay.ts';

const REPLAYS = counter(
  'weir_key_frame_replays_total',
  'Times that a receiver was started from kept packets.',
);

const TICK_MS = 10;
/** How many ms a sender has to answer a key-frame request. One that is prompt may be told of it late. */
const ANSWER_MS = { prompt: 1000, other: 250 };
/** The most that a stream keeps, in bytes: 10 s of 6.5 Mbit/s. */
const MOST_BYTES = 8 << 20;
/**
 * A sender that answers requests needs a history only once it has gone still, as a whiteboard does, and so
 * keeps less. One that has agreed to answer is believed when it has sent no key frame for this long, which is
 * longer than an encoder's fixed interval.
 */
const ANSWERING = { bytes: 1 << 20, afterMs: 15_000 };
/** A replay waits while the receiver's pacer is this many ms behind, so that it keeps to the path's rate. */
const MAX_PACER_DELAY_MS = 40;
/**
 * A receiver that asks for a key frame this soon after a replay could not decode it, as when the first packet
 * was lost, which no NACK can name. It is given the history again, this many times at most.
 */
const RETRY = { withinMs: 4000, most: 2 };

/** What a replay needs of a source's sink. */
export interface ReplaySink extends ReceiverPath {
  /** The source that it is forwarding, if any, and the number of the packet at which it began to. */
  readonly current: unknown;
  readonly firstSequence: ExtendedSequence;
  /** Whether it is showing a live layer of the track that it wants, and so can wait for a key frame. */
  readonly hasPicture: boolean;
  /** Whether it needs a key frame to reach the spatial layer that it wants of its current source. */
  readonly awaitsLayer: boolean;
  readonly pacerDelay: number;
  /** A replay has lost packets on its path, and has slowed down. */
  onOverflow(): void;
}

export interface ReplaySource<Sink> {
  readonly stream: ReceiveStream;
  readonly sinks: readonly Sink[];
  readonly highest: ExtendedSequence;
  readonly lastKeyAt: number;
  readonly isCached: boolean;
  readonly rate: { readonly total: number };
  /** Fills the packet and picture id of `found` with those of a recent packet. */
  find(sequence: ExtendedSequence, found: ParsedPacket): boolean;
  /** Completes `media`, and gives it to one sink. A sink that is not yet forwarding starts at it. */
  replayTo(sink: Sink, media: ParsedPacket): void;
  /** Makes the sink wait for a key frame again. */
  interrupt(sink: Sink): void;
}

/** When a sink was last sent a packet of the present key frame, and of the rest of the history. */
interface Attempt {
  keySentAt: number;
  sentAt: number;
  retries: number;
  rate: CatchUpRate;
}

/** How fast a replay to each sink may go, since one filled its path, and until when that is believed. */
const ceilings = new WeakMap<ReplaySink, { rate: number; until: number }>();
const CEILING_MS = 30_000;

const media = new ParsedPacket();

/** Starts a video source's waiting sinks from its last key frame, when a new one is slow to come. */
export class LateStart<Sink extends ReplaySink> {
  readonly history: KeyFrameHistory;
  /** The sinks that are being replayed to. They get no live packets. */
  readonly replays = new Map<Sink, Replay>();
  /** Whether the history came from another relay. */
  isAdopted = false;
  private readonly waitingSince = new Map<Sink, number>();
  private readonly attempts = new Map<Sink, Attempt>();
  private readonly timeline: Timeline;
  private readonly timer: Timer;

  constructor(private readonly source: ReplaySource<Sink>) {
    const { meter, timeline, leg } = source.stream.session;
    this.history = new KeyFrameHistory(leg.outbox.blocks, meter, () => this.mostBytes);
    this.timeline = timeline;
    this.timer = timeline.timer(() => this.tick());
  }

  /** How many ms the sender is given to answer a request. */
  get patience(): number {
    const { isAgreed, manner } = this.source.stream.keyFrames;
    return isAgreed ? ANSWER_MS[manner === 'prompt' ? 'prompt' : 'other'] : 0;
  }

  /** The sink has begun to wait for a key frame. */
  wait(sink: Sink): void {
    this.waitingSince.set(sink, this.timeline.now);
    if (!this.history.isEmpty && !this.timer.armed) this.timer.after(0);
  }

  forget(sink: Sink): void {
    this.waitingSince.delete(sink);
    this.replays.delete(sink);
    this.attempts.delete(sink);
  }

  /** The sink's receiver has asked for a key frame. It had not seen what was sent within `roundTrip`. */
  onRequest(sink: Sink, roundTrip: number): void {
    const attempt = this.attempts.get(sink);
    const { now } = this.timeline;
    if (!attempt || attempt.retries === RETRY.most || this.history.isEmpty) return;
    if (now - attempt.keySentAt < roundTrip + sink.pacerDelay || now - attempt.sentAt > RETRY.withinMs)
      return;
    this.retry(sink, attempt, false);
  }

  /**
   * Takes a NACK from the sink's receiver, and returns the packets to resend. A replay that has filled the path
   * starts again more slowly, which costs no more than the repairs would, and needs none of them to arrive.
   */
  onNack(sink: Sink, sequences: readonly Sequence[]): readonly Sequence[] {
    const attempt = this.attempts.get(sink);
    const { now } = this.timeline;
    const rate =
      attempt && now - attempt.sentAt <= RETRY.withinMs ? attempt.rate.onNack(sequences) : undefined;
    if (!attempt || rate === undefined) return sequences;
    ceilings.set(sink, { rate, until: now + CEILING_MS });
    sink.onOverflow();
    if (attempt.retries === RETRY.most || this.history.isEmpty) return sequences;
    this.retry(sink, attempt, true);
    return [];
  }

  /** Adds a packet to the history. What is sent during a mute is never kept, so that nobody sees it. */
  keep({ packet, sequence, video, newFrame, picture }: ParsedPacket): void {
    if (video.key) {
      // Every sink that waits, or that is still catching up, goes on from this key frame.
      this.waitingSince.clear();
      this.startHistory(packet, sequence);
    }
    if ((newFrame || video.key) && isMuted(this.source.stream)) this.clear();
    this.history.add(packet, sequence, picture);
  }

  /**
   * Begins the history at a key frame's late first packet. The sinks that wait get it at once, and so do
   * those that began without it or wait to change size. `isFirst` says that no key frame has come whole before.
   */
  keepLateKey(
    key: RtpPacket,
    sequence: ExtendedSequence,
    lead: readonly RtpPacket[],
    isFirst: boolean,
  ): void {
    const { history, source } = this;
    if (isMuted(source.stream) || (sequence <= history.keySequence && !isFirst)) return;
    if (!source.isCached) return;
    this.startHistory(key, sequence, lead);
    this.keepRecent(sequence);
    if (history.isEmpty) return;
    for (const sink of source.sinks) {
      const hasMissed = (isFirst && lead.length > 0) || sink.firstSequence > sequence || sink.awaitsLayer;
      if (hasMissed) source.interrupt(sink);
      if (sink.current !== source) this.begin(sink, undefined);
    }
    source.stream.keyFrames.onKeyFrame();
  }

  /** Takes the history that the sender's relay has kept. The live packets follow it, unless more is awaited. */
  adopt(packets: readonly ParsedPacket[], awaitedBytes: number): void {
    const { history, source } = this;
    const [key] = packets;
    if (!key) return;
    this.startHistory(key.packet, key.sequence);
    this.isAdopted = true;
    for (const { packet, sequence, picture } of packets) history.add(packet, sequence, picture);
    if (!history.isEmpty) history.awaitedBytes = awaitedBytes;
    if (history.isWhole) this.keepRecent(history.lastSequence + 1);
    if (history.isEmpty) return;
    for (const sink of source.sinks)
      if (sink.current !== source && !sink.hasPicture) this.begin(sink, this.rateFor(sink));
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

  private get mostBytes(): number {
    const { lastKeyAt, stream } = this.source;
    const { isAgreed, manner } = stream.keyFrames;
    const isBelieved = manner === 'untried' && this.timeline.now - lastKeyAt > ANSWERING.afterMs;
    return isAgreed && (manner === 'prompt' || isBelieved) && this.replays.size === 0
      ? ANSWERING.bytes
      : MOST_BYTES;
  }

  private startHistory(key: RtpPacket, sequence: ExtendedSequence, lead?: readonly RtpPacket[]): void {
    this.abandonReplays();
    this.isAdopted = false;
    this.history.startAt(key, sequence, lead);
  }

  /** Adds the source's cached packets to the history, from this number on. */
  private keepRecent(from: ExtendedSequence): void {
    const { history, source } = this;
    for (let sequence = from, { highest } = source; sequence <= highest; sequence++)
      if (source.find(sequence, media)) history.add(media.packet, sequence, media.picture);
  }

  private abandonReplays(): void {
    this.attempts.clear();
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
    for (const [sink, replay] of this.replays) {
      replay.rate?.advance(TICK_MS, this.source.rate.total, replay.isInKeyFrame);
      this.send(sink, replay);
    }
    for (const [sink, since] of this.waitingSince) {
      if (sink.current === this.source) this.waitingSince.delete(sink);
      else if (!sink.hasPicture && this.timeline.now - since >= this.patience)
        this.begin(sink, this.rateFor(sink));
    }
    if (this.replays.size + this.waitingSince.size > 0) this.timer.after(TICK_MS);
  }

  private retry(sink: Sink, attempt: Attempt, isPathFull: boolean): void {
    attempt.retries++;
    this.source.interrupt(sink);
    const rate = this.rateFor(sink);
    if (isPathFull) rate.rest();
    this.begin(sink, rate);
  }

  private rateFor(sink: Sink): CatchUpRate {
    const ceiling = ceilings.get(sink);
    const isKnown = ceiling && this.timeline.now < ceiling.until;
    return new CatchUpRate(
      sink,
      this.history.bytes + this.history.awaitedBytes,
      isKnown ? ceiling.rate : undefined,
    );
  }

  private begin(sink: Sink, rate: CatchUpRate | undefined): void {
    const replay = new Replay(this.history, rate);
    this.waitingSince.delete(sink);
    this.replays.set(sink, replay);
    const retries = this.attempts.get(sink)?.retries ?? 0;
    if (rate) this.attempts.set(sink, { keySentAt: 0, sentAt: 0, retries, rate });
    this.source.stream.session.meter.count(REPLAYS);
    this.send(sink, replay);
    if (this.replays.size > 0 && !this.timer.armed) this.timer.after(TICK_MS);
  }

  private send(sink: Sink, replay: Replay): void {
    const { now } = this.timeline;
    const attempt = this.attempts.get(sink);
    if (attempt) attempt.sentAt = now;
    if (attempt && replay.isInKeyFrame) attempt.keySentAt = now;
    while (this.replays.has(sink) && replay.mayContinue && sink.pacerDelay < MAX_PACER_DELAY_MS) {
      if (!replay.next(media, now)) {
        this.replays.delete(sink);
        return;
      }
      this.source.replayTo(sink, media);
      replay.rate?.spend(media.packet.end - media.packet.start);
    }
  }
}
