import type { Format } from '../../leg/description.ts';
import type { ReceiveStream, StreamSink } from '../../leg/receive/receive-stream.ts';
import type { Arrival } from '../../leg/receive/reception.ts';
import { PacketCache } from '../../leg/repair/cache.ts';
import { Recovery } from '../../leg/repair/recovery.ts';
import { type ExtendedSequence, timestampDistance } from '../../wire/numbers.ts';
import { audioLevelOf, UNKNOWN_LEVEL } from '../../wire/payload/audio-level.ts';
import { readVideoHeader } from '../../wire/payload/video.ts';
import { ABSENT } from '../../wire/payload/video-header.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import type { ModeContext } from '../mode.ts';
import type { PauseSession } from '../pause/pause-session.ts';
import { StreamPause } from '../pause/stream-pause.ts';
import type { Voice } from '../speakers.ts';
import { Transcoder } from '../transcoding/transcoder.ts';
import { Encoding } from './encoding.ts';
import { LayerRate } from './layer-rate.ts';
import { Media } from './media.ts';
import { DROP } from './metrics.ts';
import { SourceClock } from './source-clock.ts';
import { Stray } from './stray.ts';

/** Timestamps that move this much more, or less, than time did have started over. */
const MAX_CLOCK_JUMP_MS = 10_000;
/** Video without a recognisable key frame for this long may never have one, as when it is encrypted end to end. */
const UNREADABLE_AFTER_MS = 1000;

/** What a layer hands its packets to. */
export interface PacketSink {
  /** Whether its receiver may ask for a packet again. */
  readonly resends: boolean;
  take(layer: SourceStream, media: Media): void;
  /** The packet was padding. */
  pass(layer: SourceStream, sequence: ExtendedSequence): void;
  /** What follows does not continue what came before. */
  interrupt(layer: SourceStream): void;
  /** The sender has told its clock, which until now was guessed. */
  clockLearned(layer: SourceStream): void;
}

export interface SourceStreamOwner {
  /** The layer's liveness, size or pause state has changed. */
  layerChanged(): void;
  formatChanged(): void;
}

const media = new Media();

/** One stream, made ready for forwarding: repaired, parsed and cached once, whoever takes it. */
export class SourceStream implements StreamSink {
  readonly endsEcn = true;
  readonly clock: SourceClock;
  readonly demand: StreamPause;
  readonly encoding: Encoding | undefined;
  readonly transcoder: Transcoder;
  readonly rate = new LayerRate();
  cache: PacketCache | undefined;
  /** Where its audio levels go. */
  voice: Voice | undefined;
  /** Set by media, which padding is not, and cleared by its track. */
  live = false;
  lastMediaAt = Number.NEGATIVE_INFINITY;
  lastKeyAt = Number.NEGATIVE_INFINITY;
  /** Of its first key frame; 0 until then. */
  pixels = 0;
  readonly startedAt: number;
  /** Counts the breaks in its numbering and timing. */
  epoch = 0;
  /** Replaced, never changed, so that one may leave while the list is being walked. */
  private takers: readonly PacketSink[] = [];
  private readonly stray = new Stray();
  private timestamp = 0;
  private frameAt = Number.NEGATIVE_INFINITY;
  private picture = 0;
  private hasParameterSets = false;

  constructor(
    room: ModeContext,
    pauseSession: PauseSession,
    readonly stream: ReceiveStream,
    private readonly owner: SourceStreamOwner,
  ) {
    this.startedAt = room.timeline.now;
    this.clock = new SourceClock(stream);
    this.transcoder = new Transcoder(room, stream);
    this.encoding = stream.kind === 'video' ? new Encoding(room, stream) : undefined;
    this.demand = new StreamPause(room, pauseSession, stream, () => {
      this.encoding?.setWanted(this.demand.consensus.state !== 'discarding');
      owner.layerChanged();
    });
    stream.recovery ??= new Recovery(stream);
    stream.sink = this;
  }

  get hadKeyFrame(): boolean {
    return this.lastKeyAt > Number.NEGATIVE_INFINITY;
  }

  get unreadable(): boolean {
    return !this.hadKeyFrame && this.lastMediaAt - this.startedAt > UNREADABLE_AFTER_MS;
  }

  /** Adds or removes a taker, or takes note that its `resends` has changed. */
  setTaker(taker: PacketSink, takes: boolean): void {
    const others = this.takers.filter((other) => other !== taker);
    this.takers = takes ? [...others, taker] : others;
    if (this.takers.length === 0) this.stream.keyFrames.settle();
    if (!this.takers.some(({ resends }) => resends)) this.cache = undefined;
    else this.cache ??= new PacketCache(this.stream.leg.outbox.store);
  }

  onRtp(packet: RtpPacket, format: Format, arrival: Arrival): void {
    const { sequence } = this.stream.reception;
    const { consensus } = this.demand;
    this.transcoder.push(packet, format, arrival);
    if (arrival === 'duplicate') return;
    if (arrival === 'stray') {
      if (this.stray.keep(packet, format)) this.stream.session.drops.count(DROP['too-late']);
      return;
    }
    if (consensus.expectsSilence) consensus.onRtp(sequence);
    if (arrival === 'restart') {
      this.interrupt();
      const first = this.stray.takeBefore(packet);
      if (first) this.accept(first.packet, first.format, sequence - 1, true);
    }
    this.accept(packet, format, sequence, arrival !== 'late');
  }

  onFormat(): void {
    this.interrupt();
    this.owner.formatChanged();
  }

  learnSize(pixels: number): void {
    if (this.pixels > 0 || pixels === 0) return;
    this.pixels = pixels;
    this.owner.layerChanged();
  }

  close(): void {
    this.demand.close();
    this.encoding?.close();
    this.stream.held = false;
    this.stream.sink = undefined;
  }

  private accept(packet: RtpPacket, format: Format, sequence: ExtendedSequence, fresh: boolean): void {
    if (packet.payloadLength === 0) {
      for (const taker of this.takers) taker.pass(this, sequence);
      return;
    }
    // The sender padded the packet to probe its own path, which is of no use to a receiver.
    if (packet.end > packet.payloadEnd) packet.stripPadding();
    this.read(packet, format, sequence, fresh);
    const { takers } = this;
    for (let index = 0; index < takers.length; index++) (takers[index] as PacketSink).take(this, media);
  }

  /** Fills `media`, and takes note of all that the packet tells. */
  private read(packet: RtpPacket, format: Format, sequence: ExtendedSequence, fresh: boolean): void {
    media.packet = packet;
    media.sequence = sequence;
    media.fresh = fresh;
    media.newFrame = fresh && (packet.timestamp !== this.timestamp || !this.live);
    // DTMF and comfort noise are not the stream's format, and tell nothing of its clock.
    if (media.newFrame && format === this.stream.format) this.noteFrame(packet, format);
    if (fresh) this.lastMediaAt = packet.arrival;
    this.clock.date(media);
    if (this.encoding) this.readVideo(packet, format, this.encoding);
    else this.readAudio(packet, format);
    if (fresh && !this.live) {
      this.live = true;
      this.owner.layerChanged();
    }
    // After the routes have chosen, as those that chose this layer have just asked for what it brings.
    if (media.video.key) this.stream.keyFrames.settle();
    if (this.encoding) this.rate.note(media);
    this.cache?.put(sequence, packet, media.picture);
  }

  private noteFrame(packet: RtpPacket, { clockRate }: Format): void {
    const { timestamp, arrival } = packet;
    const sampled = (timestampDistance(timestamp, this.timestamp) * 1000) / clockRate;
    const jump = Math.abs(sampled - (arrival - this.frameAt));
    if (jump > MAX_CLOCK_JUMP_MS && Number.isFinite(jump)) {
      this.stream.member.clock.known = false;
      this.interrupt();
    }
    this.timestamp = timestamp;
    this.frameAt = arrival;
    if (this.clock.note(packet)) for (const taker of this.takers) taker.clockLearned(this);
  }

  private readAudio(packet: RtpPacket, { codec }: Format): void {
    media.video.clear();
    if (!this.voice) return;
    const level = audioLevelOf(packet, this.stream.section.audioLevelId, codec);
    if (level !== UNKNOWN_LEVEL) this.voice.hear(level);
  }

  private readVideo(packet: RtpPacket, { codec }: Format, encoding: Encoding): void {
    const { video } = media;
    readVideoHeader(video, codec, packet);
    if (!encoding.active) encoding.noteMedia(packet.arrival);
    if (video.pictureIdAt !== ABSENT) {
      const unused = 32 - video.pictureIdBits;
      media.picture = this.picture + (((video.pictureId - this.picture) << unused) >> unused);
      if (media.fresh) this.picture = media.picture;
    }
    // An H.264 sender that keeps its parameter sets out of band has only its IDR pictures to start at.
    this.hasParameterSets ||= video.key;
    // A start that comes late is no place to switch: the rest of its frame has gone by.
    video.key = media.fresh && (video.key || (video.idr && !this.hasParameterSets));
    if (!video.key) return;
    this.lastKeyAt = packet.arrival;
    this.learnSize(video.pixels);
  }

  private interrupt(): void {
    this.epoch++;
    for (const taker of this.takers) taker.interrupt(this);
  }
}
