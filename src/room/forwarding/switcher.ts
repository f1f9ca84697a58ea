import type { ExtendedSequence } from '../../wire/numbers.ts';
import { TOP_LAYER } from '../../wire/payload/video-header.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import { mappingOf, type Rendition, type RenditionSink } from '../transcoding/rendition.ts';
import { sameTarget, type Target } from '../transcoding/target.ts';
import { SWITCHES } from './metrics.ts';
import { ParsedPacket } from './parsed-packet.ts';
import type { RtpRewriter } from './rtp-rewriter.ts';
import type { PacketSink, SourceStream } from './source-stream.ts';

export const TOP_TEMPORAL = TOP_LAYER;
/** A scalable stream that offers no place to step up for this many pictures is asked for a key frame. */
const MAX_PICTURES_TO_STEP_UP = 64;
/** Layers whose last packets are this close have stopped together. */
const TOGETHER_MS = 500;

const transcoded = new ParsedPacket();

/**
 * Feeds a rewriter from one source at a time, of any track. The current source plays on until the target
 * reaches a packet at which a decoder can start.
 */
export class Switcher implements PacketSink, RenditionSink {
  current: SourceStream | undefined;
  target: SourceStream | undefined;
  resends = false;
  /** Set while the leg lacks the source's codec. */
  transcoding: Target | undefined;
  /** The leg's limit on this route. */
  tmmbr: { readonly bitrate: number | undefined } | undefined;
  /** The highest temporal layer being sent. */
  temporal = TOP_TEMPORAL;
  private temporalLimit = TOP_TEMPORAL;
  private spatialLimit = TOP_LAYER;
  private picturesWaited = 0;

  /** `onSwitch` is called before the first packet of a new spatial or temporal layer. */
  constructor(
    private readonly rewriter: RtpRewriter,
    private readonly onSwitch: (source: SourceStream) => void,
  ) {}

  get loss(): number {
    return this.rewriter.sendStream.loss;
  }

  /** Sets the source to switch to. Without a target, forwarding stops at once. */
  select(target: SourceStream | undefined, temporalLimit = TOP_TEMPORAL): void {
    this.temporalLimit = Math.min(temporalLimit, TOP_TEMPORAL);
    if (target === this.target) return;
    this.move(target && this.current, target);
    if (target !== this.current) target?.stream.keyFrames.insist();
  }

  get hasPicture(): boolean {
    const { current, target } = this;
    if (!current || current.owner !== target?.owner) return false;
    // When a source goes still, one layer may be found to have stopped just before the others.
    return current.live || (target.live && target.lastMediaAt < current.lastMediaAt + TOGETHER_MS);
  }

  get awaitsLayer(): boolean {
    const { spatial } = this.rewriter;
    return !spatial.canChange(this.spatialLimit) || spatial.isStarved;
  }

  get pacerDelay(): number {
    return this.rewriter.section.leg.congestion.pacer?.delay ?? 0;
  }

  get hasPacketFeedback(): boolean {
    return this.rewriter.section.feedback !== undefined;
  }

  get bandwidth(): number | undefined {
    return this.rewriter.session.description.rtcp.sessionBandwidth;
  }

  get bitrateLimit(): number | undefined {
    return this.tmmbr?.bitrate;
  }

  get lastSent(): ExtendedSequence {
    return this.rewriter.sendStream.highest;
  }

  onOverflow(): void {
    this.rewriter.section.leg.congestion.excuseLoss();
  }

  get firstSequence(): ExtendedSequence {
    return this.rewriter.firstInput;
  }

  /** Sets the highest spatial layer to send of a scalable stream. */
  limitSpatial(limit: number): void {
    const { spatial } = this.rewriter;
    const wasWaiting = !spatial.canChange(this.spatialLimit);
    this.spatialLimit = Math.min(limit, TOP_LAYER);
    if (!wasWaiting && !spatial.canChange(this.spatialLimit)) this.current?.stream.keyFrames.insist();
  }

  setResends(resends: boolean): void {
    if (resends === this.resends) return;
    this.resends = resends;
    this.current?.setSink(this, true);
    this.target?.setSink(this, true);
  }

  setTranscoding(transcoding: Target | undefined): void {
    if (sameTarget(transcoding, this.transcoding)) return;
    const { target } = this;
    this.move(undefined, undefined);
    this.transcoding = transcoding;
    this.rewriter.renditionMapping = transcoding && mappingOf(transcoding);
    this.move(undefined, target);
  }

  onTranscoded(packet: RtpPacket, rendition: Rendition): void {
    const source = (this.target?.stream === rendition.stream ? this.target : this.current) as SourceStream;
    const { timestamp } = packet;
    transcoded.packet = packet;
    transcoded.rendition = rendition;
    transcoded.sequence = rendition.sequence;
    transcoded.fresh = true;
    // The packet is dated by the timestamp of the sound that it was made from.
    packet.timestamp = rendition.toSource(timestamp);
    source.clock.date(transcoded);
    packet.timestamp = timestamp;
    this.onSourceRtp(source, transcoded);
  }

  onSourceRtp(source: SourceStream, media: ParsedPacket): void {
    if (this.transcoding && !media.rendition) return;
    if (source !== this.current) {
      if (source !== this.target || !this.canStart(source, media)) return;
      this.move(source, source);
      this.temporal = this.temporalLimit;
      this.rewriter.spatial.reset(this.spatialLimit);
      this.rewriter.splice(source, media);
      this.onSwitch(source);
    } else if (media.video.scalable) {
      if (media.newFrame) this.stepScalable(source, media);
    } else if (this.temporal !== this.temporalLimit && media.newFrame) {
      this.stepTemporal(source, media);
    } else if (this.rewriter.lead > 0 && source.levels?.isQuiet && this.rewriter.catchUp(media)) {
      return;
    }
    if (media.video.temporal > this.temporal) this.rewriter.skip(media);
    else if (media.video.scalable) this.rewriter.sendScalable(media, this.temporal);
    else this.rewriter.sendRtp(media);
  }

  onPadding(source: SourceStream, sequence: ExtendedSequence): void {
    if (source === this.current && !this.transcoding) this.rewriter.skipPadding(sequence);
  }

  onDiscontinuity(source: SourceStream): void {
    if (source !== this.current) return;
    this.move(undefined, this.target);
    this.target?.stream.keyFrames.insist();
  }

  onClockLearned(source: SourceStream): void {
    if (source === this.current) this.rewriter.announceClock();
  }

  private canStart(source: SourceStream, { fresh, video }: ParsedPacket): boolean {
    if (video.key) return true;
    if (!fresh) return false;
    if (source.stream.kind === 'audio') return true;
    // A source that has shown no key frame may never show one. Starting anyway harms no receiver that has no
    // picture yet.
    const { source: previous, sendStream } = this.rewriter;
    const isUnused = !previous && sendStream.history.previous === undefined;
    return source.unreadable || (!source.hadKeyFrame && isUnused);
  }

  /**
   * Steps VP8 down at any frame. Steps up at a key frame, or by one layer at a frame that depends only on the
   * base layer (RFC 7741 §4.2).
   */
  private stepTemporal(source: SourceStream, { video }: ParsedPacket): void {
    if (this.temporalLimit < this.temporal || video.key) this.temporal = this.temporalLimit;
    else if (video.layerSync && video.temporal === this.temporal + 1) this.temporal++;
    else return;
    this.onSwitch(source);
  }

  /**
   * Steps down in frame rate at any picture, and up at a switching point (RFC 9628 §4.2). Changes size at once
   * if the receiver has been sent the new layer all along, and otherwise at a key frame.
   */
  private stepScalable(source: SourceStream, media: ParsedPacket): void {
    const { video, packet } = media;
    const { spatial, session } = this.rewriter;
    const { spatialLimit, temporalLimit, temporal } = this;
    const { topSpatial } = source.rate;
    const size = Math.min(spatial.top, topSpatial);
    spatial.advance(media);
    if (spatialLimit !== spatial.top && spatial.canChange(spatialLimit))
      spatial.change(spatialLimit, packet.timestamp);
    if (spatial.isStarved) source.stream.keyFrames.request();
    if (temporalLimit < temporal || video.key || (video.switchesUp && video.temporal <= temporal))
      this.temporal = temporalLimit;

    if (spatial.top === spatialLimit && this.temporal === temporalLimit) this.picturesWaited = 0;
    else if (++this.picturesWaited % MAX_PICTURES_TO_STEP_UP === 0) source.stream.keyFrames.request();
    const resized = size !== Math.min(spatial.top, topSpatial);
    if (resized) session.meter.count(SWITCHES);
    if (resized || this.temporal !== temporal) this.onSwitch(source);
  }

  private move(current: SourceStream | undefined, target: SourceStream | undefined): void {
    const before = new Set([this.current, this.target]);
    const after = new Set([current, target]);
    this.current = current;
    this.target = target;
    for (const source of before) if (source && !after.has(source)) this.follow(source, false);
    for (const source of after) if (source && !before.has(source)) this.follow(source, true);
  }

  private follow(source: SourceStream, attached: boolean): void {
    source.setSink(this, attached);
    if (!this.transcoding) return;
    if (attached) source.transcoder.add(this, this.transcoding);
    else source.transcoder.remove(this);
  }
}
