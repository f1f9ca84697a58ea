import { isDeepStrictEqual } from 'node:util';
import { randomBits } from '../../base/random.ts';
import type { Format, SectionDescription } from '../../leg/description.ts';
import { type Mapping, mapAlike } from '../../leg/mapping.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import { SenderReports } from '../../leg/rtcp/sender-reports.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import { NOT_RTX } from '../../leg/send/outgoing-packet.ts';
import { NO_PAYLOAD_TYPE, NTP_STAMPED_PACKETS, type SendStream } from '../../leg/send/send-stream.ts';
import { SequenceMap, UNMAPPED } from '../../leg/send/sequence-map.ts';
import { type NtpTime, toNtp } from '../../wire/ntp.ts';
import type { ExtendedSequence, Sequence, Ssrc } from '../../wire/numbers.ts';
import { ABSENT } from '../../wire/payload/video-header.ts';
import type { Rendition } from '../transcoding/rendition.ts';
import type { Retiming } from './key-frames/retiming.ts';
import { DROP } from './metrics.ts';
import type { ParsedPacket, ReplayRecord } from './parsed-packet.ts';
import { PictureNumbers } from './picture-numbers.ts';
import { RunningIndex } from './running-index.ts';
import { ActiveTargets } from './scalable/active-targets.ts';
import { SpatialFilter } from './scalable/spatial-filter.ts';
import { withoutDescriptor } from './scalable/without-descriptor.ts';
import type { SourceStream } from './source-stream.ts';

const MAX_STAMPS = 30;
/**
 * The least that timestamps advance at a switch of source, in ms: past the last audio packet or video frame.
 */
const MIN_STEP_MS = { audio: 20, video: 1 };
const MAX_LEAD_MS = 1000;
/** Receivers would take a longer timestamp step for a step backwards. */
const MAX_STEP = 2 ** 30;

/**
 * The sequence number that a new outgoing stream follows. An SSRC that was sent here before goes on from its
 * last number, or SRTP would reuse an index.
 */
export function previousSequence(session: RtpSession, ssrc: Ssrc): Sequence {
  return (
    session.rtpTransport.lastSequence(ssrc) ??
    session.continuity.sent(ssrc).previous ??
    randomBits(session.random, 15)
  );
}

/**
 * Rewrites the packets of one source after another into a single outgoing SSRC, whose sequence numbers,
 * timestamps and picture ids stay continuous.
 */
export class RtpRewriter {
  // What each packet uses is declared first, so that it lies in the object's first cache lines.
  readonly sendStream: SendStream;
  private readonly sequences: SequenceMap;
  private readonly pictures: PictureNumbers | undefined;
  /** The number of the source's packet at which it was switched to. */
  firstInput: ExtendedSequence = 0;
  private retiming: Retiming | undefined;
  private timestampOffset = 0;
  private lastTimestamp = 0;
  private lastTime = 0;
  private stampsLeft = 0;
  /** How many whole ms switches have put the audio's timestamps ahead of time. */
  lead = 0;
  /** The wall-clock times that packets carried, which their retransmissions must carry too. */
  private stamps: Map<ExtendedSequence, NtpTime> | undefined;

  readonly reports: SenderReports;
  readonly spatial = new SpatialFilter();
  /** The dependency descriptor's frame numbers. Dropped frames leave gaps, as references are differences. */
  private readonly frames: RunningIndex | undefined;
  private targets: ActiveTargets | undefined;
  private replay: ReplayRecord | undefined;
  /** The generation of the source's dependency structure that the repeatable packets were read with. */
  private generation = 0;
  /** The source that was last switched to. */
  source: SourceStream | undefined;
  /** Replaces the source's own mapping while the packets are transcoded. */
  renditionMapping: Mapping | undefined;
  private rendition: Rendition | undefined;
  private epoch = 0;
  /**
   * Packets before this one were written with another source or mapping, and cannot be written the same
   * again.
   */
  private firstRepeatable: ExtendedSequence = 0;
  /** The m-line as it was when the mapping was taken. */
  private terms: SectionDescription | undefined;

  constructor(
    readonly session: RtpSession,
    readonly section: MediaSection,
    ssrc: Ssrc,
    clockRate: number,
  ) {
    this.sendStream = session.openSendStream(section, ssrc, clockRate);
    this.reports = new SenderReports(this.sendStream, (time) => this.timestampAt(time));
    this.sequences = new SequenceMap(previousSequence(session, ssrc));
    const counters = section.kind === 'video' ? this.sendStream.history.videoCounters : undefined;
    this.pictures = counters && new PictureNumbers(counters);
    this.frames = counters && new RunningIndex(counters.frame);
    this.lastTimestamp =
      this.sendStream.history.timestampAt(session.timeline.now) ?? randomBits(session.random, 32) | 0;
  }

  /**
   * Switches source. `media` gets the next sequence number, and a timestamp as much later as it was sampled.
   */
  splice(source: SourceStream, media: ParsedPacket): void {
    const { clockRate } = media.rendition ?? source.stream.format;
    const isSame =
      source === this.source && source.epoch === this.epoch && media.rendition === this.rendition;
    const wasReplayed = this.replay !== undefined;
    this.replay = media.replay;
    this.retiming = media.replay?.retiming;
    // After a pause the source's own timestamps tell the gap best, unless a replay has moved or repeats them.
    if (!isSame || media.replay || wasReplayed) {
      const { kind, leg } = this.section;
      const due = this.source ? media.time - this.lastTime - this.lead : 0;
      const elapsed = Math.max(due, MIN_STEP_MS[kind]);
      // A browser makes up a lead by playing faster, and would conceal the packets that `catchUp` leaves out.
      if (this.source && kind === 'audio' && leg.description.kind !== 'webrtc')
        this.lead = Math.min(Math.round(elapsed - due), MAX_LEAD_MS);
      const step = Math.min(Math.round((elapsed * clockRate) / 1000), MAX_STEP);
      this.timestampOffset = (this.timestampOffset + this.lastTimestamp + step - this.timestampOf(media)) | 0;
    }
    this.source = source;
    this.rendition = media.rendition;
    this.epoch = source.epoch;
    this.sendStream.clockRate = clockRate;
    if (media.video.key) this.sendStream.dropBacklog();
    this.sequences.suspend();
    this.pictures?.splice();
    this.frames?.splice();
    this.generation = source.descriptors.generation;
    this.firstInput = media.replay?.keySequence ?? media.sequence;
    this.forgetSent();
    this.refresh();
    this.announceClock();
  }

  /** Follows a change to either leg. Any renews the mapping, but few change how a packet is written. */
  refresh(): void {
    const mapping = this.renditionMapping ?? (this.source && this.mappingFor(this.source));
    if (!mapping || mapping === this.sendStream.mapping) return;
    const { sendStream, section } = this;
    if (!mapAlike(mapping, sendStream.mapping) || !isDeepStrictEqual(section.description, this.terms))
      this.forgetSent();
    sendStream.mapping = mapping;
    this.terms = section.description;
  }

  /** Tells the receiver at once which wall-clock time the timestamps now stand for. */
  announceClock(): void {
    if (this.stamps && this.stamps.size >= MAX_STAMPS) this.forgetSent();
    this.stampsLeft = this.section.carriesNtp ? NTP_STAMPED_PACKETS : 0;
    this.reports.reportNow();
  }

  sendRtp(media: ParsedPacket): void {
    const { sendStream } = this;
    const payloadType = sendStream.payloadTypeFor(media.packet.payloadType);
    if (payloadType === NO_PAYLOAD_TYPE) {
      // The leg lacks the format, as it may DTMF. Leaving the packet out must not look like a loss.
      this.session.drops.count(DROP['no-common-codec']);
      this.skip(media);
      return;
    }
    if (media.sequence < this.firstInput && !media.replay) return;
    const sequence = this.sequences.forward(media.sequence);
    if (sequence === UNMAPPED) return;
    if (media.fresh) {
      if (this.retiming?.hasExpiredBy(media.packet.timestamp)) this.retiming = undefined;
      this.lastTimestamp = this.timestampOf(media);
      this.lastTime = media.time;
      if (this.stampsLeft > 0) this.stamp(media);
    }
    this.write(sendStream, media, payloadType, sequence, NOT_RTX);
    sendStream.sendRtp();
  }

  /** Sends a packet of a scalable stream, unless its spatial layer is left out. */
  sendScalable(media: ParsedPacket, topTemporal: number): void {
    const { descriptors } = this.source as SourceStream;
    const { spatial } = this;
    if (descriptors.generation !== this.generation || this.targets?.isFull) this.forgetSent();
    this.generation = descriptors.generation;
    if (!spatial.admit(media)) {
      this.skip(media);
      return;
    }
    if (media.video.startsFrame || media.video.statesTargets) {
      const forwarded = descriptors.targetsWithin(spatial.lowest, spatial.top, topTemporal);
      this.targets ??= new ActiveTargets();
      this.targets.note(media, forwarded, descriptors.activeTargets);
    }
    this.sendRtp(media);
  }

  /** Leaves a packet out, without leaving a gap in the numbers. */
  skip(media: ParsedPacket): void {
    this.sequences.skip(media.sequence);
    this.pictures?.skip(media);
  }

  /** Leaves out a packet and the time that it takes, if the lead is that long. Returns whether it did. */
  catchUp(media: ParsedPacket): boolean {
    const ticks = (this.timestampOf(media) - this.lastTimestamp) | 0;
    const duration = Math.round((1000 * ticks) / this.sendStream.clockRate);
    if (!media.fresh || duration <= 0 || duration > this.lead) return false;
    this.lead -= duration;
    this.timestampOffset = (this.timestampOffset - ticks) | 0;
    this.lastTime = media.time;
    this.skip(media);
    this.forgetSent();
    if (this.lead < duration) this.announceClock();
    return true;
  }

  skipPadding(sequence: ExtendedSequence): void {
    this.sequences.skip(sequence);
  }

  /**
   * Fills `media` with the packet that was sent as `sequence`, ready for `write`. Returns the leg's format
   * for it.
   */
  recall(sequence: Sequence, media: ParsedPacket): Format | undefined {
    const origin = this.sequences.origin(sequence);
    const { source } = this;
    if (!source || !origin || origin.output < this.firstRepeatable) return undefined;
    if (!this.replay?.findLead(origin.first, media) && !source.find(origin.first, media)) return undefined;
    const format = this.sendStream.mapping.formats[media.packet.payloadType];
    if (!format) return undefined;
    media.sequence = origin.first;
    source.readHeader(media.video, format.codec, media.packet, false);
    if (media.video.scalable && !this.spatial.passes(media)) return undefined;
    return this.pictures?.remembers(media) === false ? undefined : format;
  }

  /** Lays a packet out on `sendStream`: its own, or its RTX stream's, with the `original` number. */
  write(
    sendStream: SendStream,
    media: ParsedPacket,
    payloadType: number,
    sequence: Sequence,
    original: Sequence,
  ): void {
    const { packet } = media;
    const timestamp = this.timestampOf(media);
    if (this.stamps) sendStream.ntp = this.stamps.get(media.sequence);
    const payload = media.video.scalable
      ? this.writeScalable(sendStream, media, payloadType, sequence, timestamp, original)
      : sendStream.writeRtp(packet, payloadType, sequence, timestamp, original);
    this.pictures?.rewrite(media, sendStream.memory.bytes, payload);
  }

  timestampAt(time: number): number {
    const { source } = this;
    if (source?.epoch === this.epoch) {
      const timestamp = source.clock.timestampAt(time);
      return (this.rendition?.fromSource(timestamp) ?? timestamp) + this.timestampOffset;
    }
    return this.lastTimestamp + Math.round(((time - this.lastTime) * this.sendStream.clockRate) / 1000);
  }

  close(bye: boolean): void {
    this.reports.close(bye);
    this.sendStream.close();
  }

  private timestampOf({ packet: { timestamp } }: ParsedPacket): number {
    return (timestamp + this.timestampOffset + (this.retiming ? this.retiming.shiftOf(timestamp) : 0)) | 0;
  }

  /** Makes the packets sent so far unavailable for resending. */
  private forgetSent(): void {
    this.firstRepeatable = this.sequences.last + 1;
    this.stamps = undefined;
    this.targets?.forgetSent();
  }

  /** A dependency descriptor is passed on only where receivers need it. */
  private mappingFor({ stream, descriptors }: SourceStream): Mapping {
    const mapping = this.section.mappingFrom(stream.section);
    return descriptors.isNeeded ? mapping : withoutDescriptor(mapping, descriptors.id);
  }

  /** The source's header is given this route's marker bit and frame number while it is copied. */
  private writeScalable(
    sendStream: SendStream,
    media: ParsedPacket,
    payloadType: number,
    sequence: Sequence,
    timestamp: number,
    original: Sequence,
  ): number {
    const { packet, video } = media;
    const { marker, memory } = packet;
    const at = video.frameNumberAt === ABSENT ? ABSENT : packet.start + video.frameNumberAt;
    const frameNumber = at === ABSENT ? 0 : memory.view.getUint16(at);
    packet.marker ||= this.spatial.endsPicture(media);
    if (at !== ABSENT && this.frames) memory.view.setUint16(at, this.frames.map(frameNumber, media.fresh));
    const mask = this.targets?.statedIn(media.sequence);
    const copy =
      mask === undefined ? packet : (this.source as SourceStream).descriptors.withActiveTargets(packet, mask);
    const payload = sendStream.writeRtp(copy, payloadType, sequence, timestamp, original);
    packet.marker = marker;
    if (at !== ABSENT) memory.view.setUint16(at, frameNumber);
    return payload;
  }

  private stamp({ sequence, time }: ParsedPacket): void {
    this.stampsLeft--;
    this.stamps ??= new Map();
    this.stamps.set(sequence, toNtp(time));
  }
}
