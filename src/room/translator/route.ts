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
import { outletStats } from '../leg-stats.ts';
import type { ModeContext } from '../mode.ts';
import type { PauseGate } from '../pause/gate.ts';
import { type PausableRoute, RoutePause } from '../pause/route-pause.ts';
import type { RouteStats } from '../stats.ts';
import { isMuted } from '../subscription.ts';
import type { Rendition, RenditionTaker } from '../transcoding/rendition.ts';
import { formatOn, transcodingFor } from '../transcoding/target.ts';
import type { Feed } from './feed.ts';
import { Fingerprints } from './fingerprints.ts';
import { DROP, REPACKETISED } from './metrics.ts';
import { RepairRoute } from './repair-route.ts';
import { introduce } from './sender-reports.ts';
import type { TranscodedRtcp } from './transcoded-rtcp.ts';
import { TranslatedStream } from './translated-stream.ts';
import type { Alias } from './view.ts';

/** One stream on its way to one leg. */
export class Route implements PausableRoute, RepacketiserOutput, RenditionTaker {
  readonly lane: TranslatedStream;
  readonly gate: PauseGate;
  readonly interest: RoutePause;
  readonly repair: RepairRoute;
  format: Format;
  private readonly stream: ReceiveStream;
  private repacketiser: Repacketiser | undefined;
  /** The durations that the leg asked for, in ms; 0 where it did not, or the codec cannot be cut. */
  private ptime = 0;
  private maxPtime = 0;
  /** A leg that joins a running stream has missed its SRs. */
  private joinedLate: boolean;

  constructor(
    private readonly room: ModeContext,
    readonly feed: Feed,
    alias: Alias,
    readonly section: MediaSection,
  ) {
    this.stream = feed.stream;
    this.format = feed.stream.format;
    this.joinedLate = feed.stream.packets > 0;
    const target = transcodingFor(section, feed.stream);
    const transcoding = target && { target, rendition: feed.transcoder.add(this, target) };
    this.lane = new TranslatedStream(room, feed.stream, feed.view, alias, section, transcoding);
    this.repair = new RepairRoute(room, feed.view, this.lane);
    this.interest = new RoutePause(room, alias.view.pauseSession, this);
    this.gate = this.interest.gate;
    emitRouteStarted(room, section, alias.ssrc, feed.stream);
    if (this.joinedLate) feed.stream.keyFrames.request();
  }

  get ssrc(): Ssrc {
    return this.lane.alias.ssrc;
  }

  get lastSequence(): ExtendedSequence {
    return this.lane.sendStream.highest;
  }

  /** Follows a change in either leg, in the stream's codec or in its consensus. */
  refresh(): void {
    const { lane, stream } = this;
    lane.refresh();
    this.repair.refresh();
    this.format = formatOn(this.section, stream) ?? this.format;
    const { ptime = 0, maxPtime = 0 } = Repacketiser.handles(this.format.codec)
      ? this.section.description
      : {};
    if (ptime !== this.ptime || maxPtime !== this.maxPtime) this.stopRepacketising();
    this.ptime = ptime;
    this.maxPtime = maxPtime;
    this.gate.refresh();
    this.gate.setLocalPause(isMuted(stream) || this.feed.demand.pausedBySender);
    this.onInterestChange(this.gate.open);
  }

  forward(packet: RtpPacket, format: Format, arrival: Arrival): void {
    const { lane } = this;
    const { reception } = this.stream;
    if (!this.gate.open) return;
    if (lane.transcoding) {
      (lane.backtrack as TranscodedRtcp).watch(packet, this.feed.view);
    } else if (
      this.repacketiser ||
      (this.ptime + this.maxPtime > 0 && this.startRepacketising(packet, format))
    ) {
      this.repacketise(packet, format, arrival);
    } else if (this.playable(packet, reception.sequence)) {
      const sequence = lane.number(reception.sequence, arrival);
      if (sequence !== UNMAPPED) this.send(packet, sequence);
    }
  }

  emit(packet: RtpPacket, first: ExtendedSequence, last: ExtendedSequence): void {
    if (!this.playable(packet, first)) return;
    this.sendMade(packet, this.lane.map.combine(first, last));
  }

  onTranscoded(packet: RtpPacket, { sequence }: Rendition): void {
    if (!this.gate.open || !this.playable(packet, sequence)) return;
    this.sendMade(packet, this.lane.map.forward(sequence));
  }

  skip(first: ExtendedSequence, originals: number, outputs: number): void {
    this.lane.map.leaveGap(first, originals, outputs);
  }

  onInterestChange(wasOpen: boolean): void {
    const { open } = this.gate;
    if (wasOpen && !open) {
      this.repacketiser?.reset();
      this.lane.map.suspend();
      this.repair.suspend();
    }
    this.feed.vote(this, this.interest.wanted && !isMuted(this.stream));
    if (open && !wasOpen) this.stream.keyFrames.request();
  }

  stats(): RouteStats[] {
    const { lane, stream } = this;
    const { state } = this.gate;
    const ptime = this.ptime || this.maxPtime;
    const main: RouteStats = {
      ...outletStats(lane.sendStream),
      codec: this.format.codec,
      source: { leg: stream.leg.id, ssrc: stream.ssrc },
      state,
      transcodedFrom: lane.transcoding && stream.format.codec,
      repacketised: this.repacketiser && { ptime, ratio: lane.backtrack.ratio },
    };
    const repair = this.repair.lane;
    if (!repair) return [main];
    const source = { leg: stream.leg.id, ssrc: repair.stream.ssrc };
    return [main, { ...outletStats(repair.sendStream), codec: 'rtx', source, state }];
  }

  /** Sends any audio that is being held for merging. */
  flush(): void {
    this.repacketiser?.flush();
  }

  close(): void {
    this.stopRepacketising();
    if (this.lane.transcoding) this.feed.transcoder.remove(this);
    this.interest.close();
    this.feed.vote(this, false);
    this.repair.close();
    this.lane.close();
    emitRouteEnded(this.room, this.section, this.ssrc);
  }

  /** A packet that the leg has no format for, such as DTMF, is left out without looking like a loss. */
  private playable(packet: RtpPacket, input: ExtendedSequence): boolean {
    const { lane } = this;
    if (lane.sendStream.payloadTypeFor(packet.payloadType) !== NO_PAYLOAD_TYPE) return true;
    this.section.session.drops.count(DROP['no-common-codec']);
    lane.map.skip(input);
    return false;
  }

  private sendMade(packet: RtpPacket, sequence: Sequence): void {
    const { lane } = this;
    lane.fingerprints ??= new Fingerprints();
    lane.fingerprints.note(packet, lane.map.last);
    this.send(packet, sequence);
  }

  private send(packet: RtpPacket, sequence: Sequence): void {
    const { lane } = this;
    lane.write(packet, lane.sendStream.payloadTypeFor(packet.payloadType), sequence);
    lane.send(packet);
    if (!this.joinedLate && (lane.sendStream.packets > 1 || !lane.alias.missedReport)) return;
    // After the first packet, because receivers ignore an SR for an SSRC that they do not know.
    this.joinedLate = lane.alias.missedReport = false;
    if (!introduce(lane)) this.feed.requestSenderReport();
  }

  /** What counts is the duration of the packets that come, not the one their sender signalled. */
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
      this.lane.map.suspend();
    }
    const stale =
      arrival === 'stray' || (this.lane.map.interrupted && (arrival === 'late' || arrival === 'duplicate'));
    if (stale || !repacketiser.push(packet, this.stream.reception.sequence, format)) {
      this.section.session.drops.count(DROP['too-late']);
    }
    // `a=maxptime` alone is a limit to split at, and no reason to wait for more.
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
