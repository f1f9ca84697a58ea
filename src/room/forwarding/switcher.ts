import type { ExtendedSequence } from '../../wire/numbers.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import { mappingOf, type Rendition, type RenditionTaker } from '../transcoding/rendition.ts';
import { sameTarget, type Target } from '../transcoding/target.ts';
import { Media } from './media.ts';
import type { RtpRewriter } from './rtp-rewriter.ts';
import type { PacketSink, SourceStream } from './source-stream.ts';

/** VP8 numbers its temporal layers in two bits. */
export const TOP_TEMPORAL = 3;

const transcoded = new Media();

/**
 * Feeds a sender from one layer at a time, of any track. The old layer plays on until the new one
 * reaches a place where a decoder can start.
 */
export class Switcher implements PacketSink, RenditionTaker {
  current: SourceStream | undefined;
  target: SourceStream | undefined;
  resends = false;
  /** Set while the leg lacks the layer's codec. */
  transcoding: Target | undefined;
  /** The highest temporal layer being sent. */
  temporal = TOP_TEMPORAL;
  private temporalLimit = TOP_TEMPORAL;

  /** `onSwitch` is called before the first packet of a new spatial or temporal layer. */
  constructor(
    private readonly sender: RtpRewriter,
    private readonly onSwitch: (layer: SourceStream) => void,
  ) {}

  /** Without a target, it stops at once. */
  select(target: SourceStream | undefined, temporalLimit = TOP_TEMPORAL): void {
    this.temporalLimit = Math.min(temporalLimit, TOP_TEMPORAL);
    if (target === this.target) return;
    this.move(target && this.current, target);
    if (target !== this.current) target?.stream.keyFrames.insist();
  }

  setResends(resends: boolean): void {
    if (resends === this.resends) return;
    this.resends = resends;
    this.current?.setTaker(this, true);
    this.target?.setTaker(this, true);
  }

  setTranscoding(transcoding: Target | undefined): void {
    if (sameTarget(transcoding, this.transcoding)) return;
    const { target } = this;
    this.move(undefined, undefined);
    this.transcoding = transcoding;
    this.sender.renditionMapping = transcoding && mappingOf(transcoding);
    this.move(undefined, target);
  }

  onTranscoded(packet: RtpPacket, rendition: Rendition): void {
    const layer = (this.target?.stream === rendition.stream ? this.target : this.current) as SourceStream;
    const { timestamp } = packet;
    transcoded.packet = packet;
    transcoded.rendition = rendition;
    transcoded.sequence = rendition.sequence;
    transcoded.fresh = true;
    // It was sampled when the sound that it was made from was.
    packet.timestamp = rendition.toSource(timestamp);
    layer.clock.date(transcoded);
    packet.timestamp = timestamp;
    this.take(layer, transcoded);
  }

  take(layer: SourceStream, media: Media): void {
    if (this.transcoding && !media.rendition) return;
    if (layer !== this.current) {
      if (layer !== this.target || !this.canStart(layer, media)) return;
      this.move(layer, layer);
      this.temporal = this.temporalLimit;
      this.sender.splice(layer, media);
      this.onSwitch(layer);
    } else if (this.temporal !== this.temporalLimit && media.newFrame) {
      this.stepTemporal(layer, media);
    }
    if (media.video.temporal > this.temporal) this.sender.skip(media);
    else this.sender.send(media);
  }

  pass(layer: SourceStream, sequence: ExtendedSequence): void {
    if (layer === this.current && !this.transcoding) this.sender.skipPadding(sequence);
  }

  interrupt(layer: SourceStream): void {
    if (layer !== this.current) return;
    this.move(undefined, this.target);
    this.target?.stream.keyFrames.insist();
  }

  clockLearned(layer: SourceStream): void {
    if (layer === this.current) this.sender.announceClock();
  }

  private canStart(layer: SourceStream, { fresh, video }: Media): boolean {
    if (video.key) return true;
    if (!fresh) return false;
    if (layer.stream.kind === 'audio') return true;
    // With no key frame ever seen there may be none to wait for. A receiver without a picture has none to spoil.
    return layer.unreadable || (!layer.hadKeyFrame && !this.sender.layer);
  }

  /** Down at any frame; up at a key frame, or one layer at a time at a frame that needs only the base (RFC 7741 §4.2). */
  private stepTemporal(layer: SourceStream, { video }: Media): void {
    if (this.temporalLimit < this.temporal || video.key) this.temporal = this.temporalLimit;
    else if (video.layerSync && video.temporal === this.temporal + 1) this.temporal++;
    else return;
    this.onSwitch(layer);
  }

  private move(current: SourceStream | undefined, target: SourceStream | undefined): void {
    const before = new Set([this.current, this.target]);
    const after = new Set([current, target]);
    this.current = current;
    this.target = target;
    for (const layer of before) if (layer && !after.has(layer)) this.follow(layer, false);
    for (const layer of after) if (layer && !before.has(layer)) this.follow(layer, true);
  }

  private follow(layer: SourceStream, takes: boolean): void {
    layer.setTaker(this, takes);
    if (!this.transcoding) return;
    if (takes) layer.transcoder.add(this, this.transcoding);
    else layer.transcoder.remove(this);
  }
}
