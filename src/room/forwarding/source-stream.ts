import { isDeepStrictEqual } from 'node:util';
import type { KeptSets } from '../../leg/continuity/received-history.ts';
import type { Format } from '../../leg/description.ts';
import type { ReceiveStream, StreamSink } from '../../leg/receive/receive-stream.ts';
import type { Arrival } from '../../leg/receive/reception.ts';
import { PacketCache } from '../../leg/repair/cache.ts';
import { Recovery } from '../../leg/repair/recovery.ts';
import { type ExtendedSequence, timestampDistance } from '../../wire/numbers.ts';
import { audioLevelOf } from '../../wire/payload/audio-level.ts';
import { readVideoHeader } from '../../wire/payload/video.ts';
import { ABSENT, type VideoHeader } from '../../wire/payload/video-header.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import type { ModeContext } from '../mode.ts';
import type { PauseSession } from '../pause/pause-session.ts';
import { StreamPause } from '../pause/stream-pause.ts';
import { Transcoder } from '../transcoding/transcoder.ts';
import { EncodingControl } from './encoding-control.ts';
import { KeyFrameFinder } from './key-frames/key-frame-finder.ts';
import { LateStart, type ReplaySink } from './key-frames/late-start.ts';
import { LayerRate } from './layer-rate.ts';
import { DROP } from './metrics.ts';
import { ParsedPacket } from './parsed-packet.ts';
import { DescriptorReader } from './scalable/descriptor-reader.ts';
import { liftEarlierLimit } from './sender-rate-limit.ts';
import { SourceClock } from './source-clock.ts';
import { StrayPacket } from './stray-packet.ts';

/** If timestamps move this much more, or less, than time did, the sender has restarted its clock. */
const MAX_CLOCK_JUMP_MS = 10_000;
/**
 * Video without a recognisable key frame for this long may never have one, as when it is encrypted end to
 * end.
 */
const UNREADABLE_AFTER_MS = 1000;

/** Is handed the packets of a source stream. Each route has one. */
export interface PacketSink extends ReplaySink {
  /** Whether its receiver may ask for a packet again. */
  readonly resends: boolean;
  /** For audio, the share of packets that its receiver is losing. */
  readonly loss: number;
  onSourceRtp(source: SourceStream, media: ParsedPacket): void;
  /** The packet with this number held only padding, and is not forwarded. */
  onPadding(source: SourceStream, sequence: ExtendedSequence): void;
  /** The source has restarted its numbers or changed codec, so its next packet does not continue the last. */
  onDiscontinuity(source: SourceStream): void;
  /** The sender has reported its wall clock for the first time. Until now, arrival times stood in for it. */
  onClockLearned(source: SourceStream): void;
}

export interface LevelListener {
  /** `level` is in dB below overload, or `UNKNOWN_LEVEL`. It is called before the packet is forwarded. */
  onLevel(level: number, source: SourceStream, media: ParsedPacket, format: Format): void;
  /** Whether a packet could be left out now without being missed. */
  readonly isQuiet: boolean;
}

/** Relays of an earlier version send only `pixels`. */
export interface SourceFacts {
  /** The picture's size, which orders simulcast layers; 0 if unknown. */
  pixels: number;
  hadKeyFrame?: boolean;
  parameterSets?: KeptSets;
}

export interface SourceStreamOwner {
  /** A stream's liveness, picture size or pause state has changed. */
  layerChanged(): void;
  formatChanged(): void;
}

const media = new ParsedPacket();

/**
 * One incoming SSRC, prepared for forwarding. Each packet is repaired, parsed and cached once for all its
 * sinks.
 */
export class SourceStream implements StreamSink {
  readonly endsEcn = true;
  readonly clock: SourceClock;
  readonly pause: StreamPause;
  readonly encoding: EncodingControl | undefined;
  readonly transcoder: Transcoder;
  readonly rate = new LayerRate();
  readonly descriptors: DescriptorReader;
  /** Only video has this. */
  readonly lateStart: LateStart<PacketSink> | undefined;
  /** Receives the level of each audio packet. */
  levels: LevelListener | undefined;
  /** Whether media is arriving. A packet that is not padding sets this, and the track clears it. */
  live = false;
  lastMediaAt = Number.NEGATIVE_INFINITY;
  lastKeyAt = Number.NEGATIVE_INFINITY;
  /** The picture size in its first key frame; 0 until then. */
  pixels = 0;
  /** Its newest picture id, with the wraps counted. */
  picture = 0;
  readonly startedAt: number;
  /** Counts the breaks in its numbering and timing. */
  epoch = 0;
  /** The array is replaced and never changed, so that a sink may leave during a loop over it. */
  sinks: readonly PacketSink[] = [];
  private readonly stray = new StrayPacket();
  private timestamp = 0;
  /** A stream that starts paused, as after a hold, has its first packet long after `startedAt`. */
  private firstMediaAt = Number.POSITIVE_INFINITY;
  private frameAt = Number.NEGATIVE_INFINITY;
  private cache: PacketCache | undefined;
  private readonly finder: KeyFrameFinder | undefined;

  constructor(
    room: ModeContext,
    pauseSession: PauseSession,
    readonly stream: ReceiveStream,
    readonly owner: SourceStreamOwner,
  ) {
    this.startedAt = room.timeline.now;
    this.clock = new SourceClock(stream);
    this.descriptors = new DescriptorReader(stream, () => owner.layerChanged());
    this.transcoder = new Transcoder(room, stream);
    this.encoding = stream.kind === 'video' ? new EncodingControl(room, stream) : undefined;
    this.finder = this.encoding && new KeyFrameFinder(this, media.video);
    this.lateStart = this.encoding && new LateStart(this);
    this.pause = new StreamPause(room, pauseSession, stream, () => {
      // The packets that follow a pause, of a sender or of a trunk, need not follow from those before it.
      if (stream.held || (!this.pause.consensus.wanted && room.cascade.isRemote(stream.leg)))
        this.lateStart?.clear();
      this.encoding?.setWanted(this.pause.consensus.state !== 'discarding');
      owner.layerChanged();
    });
    liftEarlierLimit(stream, this.pause.consensus);
    stream.recovery ??= new Recovery(stream);
    stream.sink = this;
    this.reviewCache();
  }

  get receiverLoss(): number {
    return this.sinks.reduce((worst, { loss }) => Math.max(worst, loss), 0);
  }

  /** The number of its newest packet, among its own and the inserted ones. */
  get highest(): ExtendedSequence {
    const { highest } = this.stream.reception;
    return this.finder?.sets.renumber(highest) ?? highest;
  }

  get isCached(): boolean {
    return this.cache !== undefined;
  }

  /** Whether a key frame has been recognised: here, on another relay, or before a hold or a restart. */
  get hadKeyFrame(): boolean {
    const { history, format } = this.stream;
    return history.keyFrameCodec === format.codec;
  }

  get unreadable(): boolean {
    return !this.hadKeyFrame && this.lastMediaAt - this.firstMediaAt > UNREADABLE_AFTER_MS;
  }

  /** Adds or removes a sink. Call it again when the sink's `resends` changes. */
  setSink(sink: PacketSink, attached: boolean): void {
    const others = this.sinks.filter((other) => other !== sink);
    if (!attached) this.lateStart?.forget(sink);
    else if (others.length === this.sinks.length) this.lateStart?.wait(sink);
    this.sinks = attached ? [...others, sink] : others;
    if (this.sinks.length === 0) this.stream.keyFrames.settle();
    this.reviewCache();
  }

  /** Fills the packet and picture id of `found` with those of an earlier packet, if that is still kept. */
  find(sequence: ExtendedSequence, found: ParsedPacket): boolean {
    if (this.lateStart?.history.find(sequence, found)) return found.packet.payloadLength > 0;
    if (!this.cache?.find(sequence, found.packet)) return false;
    found.picture = this.cache.note;
    return true;
  }

  onRtp(packet: RtpPacket, format: Format, arrival: Arrival): void {
    const { sequence } = this.stream.reception;
    const { consensus } = this.pause;
    if (arrival !== 'fresh') this.transcoder.push(packet, format, arrival);
    if (arrival === 'duplicate') return;
    if (arrival === 'stray') {
      if (this.stray.keep(packet, format)) this.stream.session.drops.count(DROP['too-late']);
      return;
    }
    if (consensus.expectsSilence) consensus.onRtp(sequence);
    if (arrival === 'restart') {
      this.finder?.flush();
      this.restart();
      this.finder?.sets.reset();
      const first = this.stray.takeBefore(packet);
      if (first) this.accept(first.packet, first.format, sequence - 1, true);
    }
    this.accept(packet, format, sequence, arrival !== 'late');
    // This comes last, because the packet may have just won its source a route that needs transcoding.
    if (arrival === 'fresh') this.transcoder.push(packet, format, arrival);
  }

  onFormat(): void {
    this.finder?.dropHeld();
    this.descriptors.reset();
    this.restart();
    this.finder?.sets.reset();
    this.owner.formatChanged();
  }

  replayTo(sink: PacketSink, replayed: ParsedPacket): void {
    if (replayed.packet.payloadLength === 0) {
      sink.onPadding(this, replayed.sequence);
      return;
    }
    this.readHeader(replayed.video, this.stream.format.codec, replayed.packet, false);
    replayed.video.key = sink.current !== this;
    this.clock.date(replayed);
    const shift = replayed.replay?.retiming?.shiftOf(replayed.packet.timestamp) ?? 0;
    replayed.time += (1000 * shift) / this.stream.format.clockRate;
    sink.onSourceRtp(this, replayed);
  }

  interrupt(sink: PacketSink): void {
    sink.onDiscontinuity(this);
  }

  /**
   * Reads the payload's header and the dependency descriptor. `fresh` is false for a late packet, or a second
   * reading.
   */
  readHeader(video: VideoHeader, codec: string, packet: RtpPacket, fresh: boolean): void {
    readVideoHeader(video, codec, packet);
    this.descriptors.read(video, packet, fresh);
  }

  /** What another relay needs to know of the stream, as it may not be sent the packets that tell. */
  get facts(): SourceFacts {
    const { pixels, hadKeyFrame, stream } = this;
    return { pixels, hadKeyFrame, parameterSets: stream.history.parameterSets };
  }

  learn({ pixels, hadKeyFrame = false, parameterSets }: SourceFacts): void {
    if (hadKeyFrame) this.stream.history.noteKeyFrame(this.stream.format.codec);
    if (!isDeepStrictEqual(parameterSets, this.stream.history.parameterSets))
      this.finder?.sets.restore(parameterSets);
    this.learnSize(pixels);
  }

  private learnSize(pixels: number): void {
    if (this.pixels > 0 || pixels === 0) return;
    this.pixels = pixels;
    this.owner.layerChanged();
  }

  close(): void {
    this.finder?.dropHeld();
    this.lateStart?.close();
    this.pause.close();
    this.encoding?.close();
    this.stream.held = false;
    this.stream.sink = undefined;
  }

  onKeyFrame({ arrival }: RtpPacket, pixels: number): void {
    this.lastKeyAt = arrival;
    this.stream.history.noteKeyFrame(this.stream.format.codec);
    this.learnSize(pixels);
  }

  forward(packet: RtpPacket, format: Format, sequence: ExtendedSequence, fresh: boolean): void {
    const { lateStart } = this;
    this.read(packet, format, sequence, fresh);
    const { sinks } = this;
    const replays = lateStart && lateStart.replays.size > 0 ? lateStart.replays : undefined;
    for (let index = 0; index < sinks.length; index++) {
      const sink = sinks[index] as PacketSink;
      if (replays?.get(sink)?.admits(media) !== false) sink.onSourceRtp(this, media);
    }
  }

  private accept(packet: RtpPacket, format: Format, received: ExtendedSequence, fresh: boolean): void {
    const { finder, lateStart } = this;
    if (packet.payloadLength === 0) {
      finder?.flush();
      const sequence = finder ? finder.sets.renumber(received) : received;
      lateStart?.history.add(packet, sequence, 0);
      for (const sink of this.sinks) if (!lateStart?.replays.has(sink)) sink.onPadding(this, sequence);
      return;
    }
    // The sender padded the packet to probe its own path, which is of no use to a receiver.
    if (packet.end > packet.payloadEnd) packet.stripPadding();
    if (finder) finder.accept(packet, format, received, fresh);
    else this.forward(packet, format, received, fresh);
    if (this.sinks.length === 0) this.reviewCache();
  }

  /**
   * Video is cached for any sink, and until its first key frame, so that a key frame whose first packet comes
   * late can be put together.
   */
  private reviewCache(): void {
    const isWanted = this.lateStart
      ? this.sinks.length > 0 || !this.finder?.hadWholeKey
      : this.sinks.some(({ resends }) => resends);
    if (isWanted) this.cache ??= new PacketCache(this.stream.leg.outbox.store);
    else this.cache = undefined;
  }

  /** Fills `media`, and updates the stream's clock, liveness, rate, cache and history. */
  private read(packet: RtpPacket, format: Format, sequence: ExtendedSequence, fresh: boolean): void {
    media.packet = packet;
    media.sequence = sequence;
    media.fresh = fresh;
    media.newFrame = fresh && (packet.timestamp !== this.timestamp || !this.live);
    // DTMF and comfort noise are not in the stream's format, so their timestamps say nothing of its clock.
    if (media.newFrame && format === this.stream.format) this.noteFrame(packet, format);
    if (fresh) this.lastMediaAt = packet.arrival;
    this.clock.date(media);
    if (this.encoding) this.readVideo(packet, this.encoding);
    else this.readAudio(packet, format);
    if (fresh && !this.live) {
      this.live = true;
      this.firstMediaAt = Math.min(this.firstMediaAt, packet.arrival);
      this.owner.layerChanged();
    }
    this.lateStart?.keep(media);
    // This follows `layerChanged`, as routes that have just chosen this stream have asked for this key frame.
    if (media.video.key) this.stream.keyFrames.onKeyFrame();
    if (this.encoding) this.rate.note(media);
    this.cache?.put(sequence, packet, media.picture);
  }

  private noteFrame(packet: RtpPacket, { clockRate }: Format): void {
    const { timestamp, arrival } = packet;
    const sampled = (timestampDistance(timestamp, this.timestamp) * 1000) / clockRate;
    const jump = Math.abs(sampled - (arrival - this.frameAt));
    if (jump > MAX_CLOCK_JUMP_MS && Number.isFinite(jump)) {
      this.stream.member.clock.known = false;
      this.restart();
    }
    this.timestamp = timestamp;
    this.frameAt = arrival;
    if (this.clock.note(packet)) for (const sink of this.sinks) sink.onClockLearned(this);
  }

  private readAudio(packet: RtpPacket, format: Format): void {
    media.video.clear();
    this.levels?.onLevel(
      audioLevelOf(packet, this.stream.section.audioLevelId, format.codec),
      this,
      media,
      format,
    );
  }

  private readVideo(packet: RtpPacket, encoding: EncodingControl): void {
    const { video } = media;
    if (!encoding.active) encoding.noteMedia(packet.arrival);
    if (video.pictureIdAt !== ABSENT) {
      media.picture = video.extendPictureId(this.picture);
      if (media.fresh) this.picture = media.picture;
    }
  }

  private restart(): void {
    this.epoch++;
    this.lateStart?.clear();
    for (const sink of this.sinks) sink.onDiscontinuity(this);
  }
}
