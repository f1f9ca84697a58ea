import type { DtmfStyle } from '../../audio/dtmf.ts';
import { Repacketiser, type RepacketiserOutput } from '../../audio/repacketising/repacketiser.ts';
import type { Format } from '../../leg/description.ts';
import { isAuxiliary } from '../../leg/formats.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { Arrival } from '../../leg/receive/reception.ts';
import { NO_PAYLOAD_TYPE } from '../../leg/send/send-stream.ts';
import { UNMAPPED } from '../../leg/send/sequence-map.ts';
import type { ExtendedSequence, Sequence, Ssrc } from '../../wire/numbers.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import { emitRouteEnded, emitRouteStarted } from '../announce.ts';
import { sendStreamStats } from '../leg-stats.ts';
import type { ModeContext } from '../mode.ts';
import type { PauseGate } from '../pause/gate.ts';
import { type PausableRoute, RoutePause } from '../pause/route-pause.ts';
import type { StreamPause } from '../pause/stream-pause.ts';
import type { RouteStats } from '../stats.ts';
import { isMuted } from '../subscription.ts';
import type { Rendition, RenditionSink } from '../transcoding/rendition.ts';
import { formatOn, transcodingFor } from '../transcoding/target.ts';
import type { Transcoder } from '../transcoding/transcoder.ts';
import { DtmfInjector } from './dtmf-injector.ts';
import { Fingerprints } from './fingerprints.ts';
import { DROP, REPACKETISED } from './metrics.ts';
import { RepairRoute } from './repair-route.ts';
import { sendCurrentSr } from './rtcp/current-sr.ts';
import type { TranscodedRtcp } from './rtcp/transcoded-rtcp.ts';
import type { Alias, SsrcMap } from './ssrc-map.ts';
import { TranslatedStream } from './translated-stream.ts';

/** The parts of a `FanOut` that its routes use. */
export interface RouteSource {
  readonly stream: ReceiveStream;
  /** The SSRC map of the sender's session. */
  readonly ssrcMap: SsrcMap;
  readonly pause: StreamPause;
  readonly transcoder: Transcoder;
  requestSenderReport(): void;
}

/**
 * One stream's route to one leg. It forwards, repacketises or transcodes the packets while the leg wants
 * them.
 */
export class Route implements PausableRoute, RepacketiserOutput, RenditionSink {
  readonly translated: TranslatedStream;
  readonly gate: PauseGate;
  readonly pause: RoutePause;
  readonly repair: RepairRoute;
  format: Format;
  private readonly stream: ReceiveStream;
  private repacketiser: Repacketiser | undefined;
  /** Present while digits from the API are being played. */
  private digits: DtmfInjector | undefined;
  /** The durations that the leg asked for, in ms; 0 where it did not, or the codec cannot be cut. */
  private ptime = 0;
  private maxPtime = 0;
  /** Whether the leg joined a running stream, and so has missed its SRs. */
  private joinedLate: boolean;

  constructor(
    private readonly room: ModeContext,
    readonly fanOut: RouteSource,
    alias: Alias,
    readonly section: MediaSection,
  ) {
    this.stream = fanOut.stream;
    this.format = fanOut.stream.format;
    this.joinedLate = fanOut.stream.packets > 0;
    const target = transcodingFor(section, fanOut.stream);
    const transcoding = target && { target, rendition: fanOut.transcoder.add(this, target) };
    this.translated = new TranslatedStream(room, fanOut.stream, fanOut.ssrcMap, alias, section, transcoding);
    this.repair = new RepairRoute(room, fanOut.ssrcMap, this.translated);
    this.pause = new RoutePause(room, alias.ssrcMap.pauseSession, this);
    this.gate = this.pause.gate;
    this.translated.onRestart = () => this.gate.changeSsrc(this.translated.sendStream.history);
    emitRouteStarted(room, section, alias.ssrc, fanOut.stream);
    if (this.joinedLate) fanOut.stream.keyFrames.request();
  }

  get ssrc(): Ssrc {
    return this.translated.alias.ssrc;
  }

  get lastSequence(): ExtendedSequence {
    return this.translated.sendStream.highest;
  }

  /** Follows a change in either leg, in the stream's codec or in its consensus. */
  refresh(): void {
    const { translated, stream } = this;
    translated.refresh();
    this.repair.refresh();
    this.format = formatOn(this.section, stream) ?? this.format;
    const { ptime = 0, maxPtime = 0 } = Repacketiser.handles(this.format.codec)
      ? this.section.description
      : {};
    if (ptime !== this.ptime || maxPtime !== this.maxPtime) this.stopRepacketising();
    this.ptime = ptime;
    this.maxPtime = maxPtime;
    this.gate.refresh();
    this.gate.setLocalPause(isMuted(stream) || this.fanOut.pause.pausedBySender);
    this.onPauseChange(this.gate.open);
  }

  forward(packet: RtpPacket, format: Format, arrival: Arrival): void {
    const { translated } = this;
    const { reception } = this.stream;
    if (!this.gate.open || this.digits?.isSending) return;
    if (translated.transcoding) {
      (translated.rewriter as TranscodedRtcp).watch(packet, this.fanOut.ssrcMap);
    } else if (
      this.repacketiser ||
      (this.ptime + this.maxPtime > 0 && this.startRepacketising(packet, format))
    ) {
      this.repacketise(packet, format, arrival);
    } else if (this.playable(packet, reception.sequence)) {
      const sequence = translated.number(reception.sequence, arrival);
      if (sequence !== UNMAPPED) this.send(packet, sequence);
    }
  }

  emit(packet: RtpPacket, first: ExtendedSequence, last: ExtendedSequence): void {
    if (!this.playable(packet, first)) return;
    this.sendMade(packet, this.translated.map.combine(first, last));
  }

  onTranscoded(packet: RtpPacket, { sequence }: Rendition): void {
    if (!this.gate.open || this.digits?.isSending || !this.playable(packet, sequence)) return;
    this.sendMade(packet, this.translated.map.forward(sequence));
  }

  skip(first: ExtendedSequence, originals: number, outputs: number): void {
    this.translated.map.leaveGap(first, originals, outputs);
  }

  /** Plays digits to the leg in place of the source's audio, even if the source is muted. */
  sendDtmf(digits: string, duration: number, style?: DtmfStyle): void {
    this.digits ??= new DtmfInjector(this.translated, this.format, this);
    this.digits.send(digits, duration, style);
  }

  inject(packet: RtpPacket, payloadType: number): void {
    const { translated } = this;
    if (this.gate.state === 'paused') return;
    this.repacketiser?.reset();
    const latest = translated.transcoding?.rendition.sequence ?? this.stream.reception.sequence;
    translated.write(packet, payloadType, translated.map.insert(latest));
    translated.send(packet);
  }

  onDigitsSent(): void {
    this.digits?.close();
    this.digits = undefined;
  }

  onPauseChange(wasOpen: boolean): void {
    const { open } = this.gate;
    if (wasOpen && !open) {
      this.repacketiser?.reset();
      this.translated.suspend();
      this.repair.suspend();
      this.stream.arrivals?.endRelaying();
    }
    this.fanOut.pause.consensus.vote(this, this.pause.wanted && !isMuted(this.stream));
    if (open && !wasOpen) this.stream.keyFrames.request();
  }

  stats(): RouteStats[] {
    const { translated, stream } = this;
    const { state } = this.gate;
    const ptime = this.ptime || this.maxPtime;
    const main: RouteStats = {
      ...sendStreamStats(translated.sendStream),
      codec: this.format.codec,
      source: { leg: stream.leg.id, ssrc: stream.ssrc },
      state,
      transcodedFrom: translated.transcoding && stream.format.codec,
      repacketised: this.repacketiser && { ptime, ratio: translated.rewriter.ratio },
    };
    const repair = this.repair.translated;
    if (!repair) return [main];
    const source = { leg: stream.leg.id, ssrc: repair.stream.ssrc };
    return [main, { ...sendStreamStats(repair.sendStream), codec: 'rtx', source, state }];
  }

  /** Sends any audio that is being held for merging. */
  flush(): void {
    this.repacketiser?.flush();
  }

  close(): void {
    this.digits?.close();
    this.stopRepacketising();
    if (this.translated.transcoding) this.fanOut.transcoder.remove(this);
    if (this.gate.open) this.stream.arrivals?.endRelaying();
    this.pause.close();
    this.fanOut.pause.consensus.vote(this, false);
    this.repair.close();
    this.translated.close();
    emitRouteEnded(this.room, this.section, this.ssrc);
  }

  /**
   * Returns whether the leg has a format for the packet. If not, as with DTMF, it is left out without a gap
   * in the numbering.
   */
  private playable(packet: RtpPacket, input: ExtendedSequence): boolean {
    const { translated } = this;
    if (translated.sendStream.payloadTypeFor(packet.payloadType) !== NO_PAYLOAD_TYPE) return true;
    this.section.session.drops.count(DROP['no-common-codec']);
    translated.map.skip(input);
    return false;
  }

  private sendMade(packet: RtpPacket, sequence: Sequence): void {
    const { translated } = this;
    translated.fingerprints ??= new Fingerprints();
    translated.fingerprints.note(packet, translated.map.last);
    this.send(packet, sequence);
  }

  private send(packet: RtpPacket, sequence: Sequence): void {
    const { translated } = this;
    translated.write(packet, translated.sendStream.payloadTypeFor(packet.payloadType), sequence);
    translated.send(packet);
    if (!this.joinedLate && (translated.sendStream.packets > 1 || !translated.alias.missedReport)) return;
    // The SR follows the first packet, because receivers ignore an SR for an SSRC that they do not know.
    this.joinedLate = translated.alias.missedReport = false;
    if (!sendCurrentSr(translated)) this.fanOut.requestSenderReport();
  }

  /**
   * Starts repacketising if the packet's duration does not suit the leg. The sender's `a=ptime` is not relied
   * on.
   */
  private startRepacketising(packet: RtpPacket, format: Format): boolean {
    if (isAuxiliary(format)) return false;
    const duration = Repacketiser.duration(packet, format);
    const misfit = this.ptime > 0 ? Math.abs(duration - this.ptime) > 0.1 : duration > this.maxPtime;
    if (!misfit || duration === 0) return false;
    this.repacketiser = new Repacketiser(this.room.timeline, this.ptime || this.maxPtime, this);
    this.room.meter.series(REPACKETISED).value++;
    return true;
  }

  private repacketise(packet: RtpPacket, format: Format, arrival: Arrival): void {
    const repacketiser = this.repacketiser as Repacketiser;
    if (arrival === 'restart') {
      repacketiser.flush();
      repacketiser.reset();
      this.translated.map.suspend();
    }
    const stale =
      arrival === 'stray' ||
      (this.translated.map.interrupted && (arrival === 'late' || arrival === 'duplicate'));
    if (stale || !repacketiser.push(packet, this.stream.reception.sequence, format)) {
      this.section.session.drops.count(DROP['too-late']);
    }
    // With only `a=maxptime`, long packets are split and short ones are not held for merging.
    if (this.ptime === 0) repacketiser.flush();
  }

  private stopRepacketising(): void {
    if (!this.repacketiser) return;
    this.repacketiser.flush();
    this.repacketiser.reset();
    this.repacketiser = undefined;
    this.room.meter.series(REPACKETISED).value--;
  }
}
