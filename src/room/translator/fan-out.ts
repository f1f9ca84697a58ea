import type { Format } from '../../leg/description.ts';
import type { ReceiveStream, StreamSink } from '../../leg/receive/receive-stream.ts';
import type { Arrival } from '../../leg/receive/reception.ts';
import type { LegState } from '../../leg/state.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import { ParameterSets } from '../forwarding/key-frames/parameter-sets.ts';
import type { ModeContext } from '../mode.ts';
import type { Consensus } from '../pause/consensus.ts';
import { StreamPause } from '../pause/stream-pause.ts';
import type { UnroutedStats } from '../stats.ts';
import { Transcoder } from '../transcoding/transcoder.ts';
import { Fingerprints } from './fingerprints.ts';
import { DROP } from './metrics.ts';
import type { Route } from './route.ts';
import type { SsrcMap } from './ssrc-map.ts';

const SR_REQUEST_INTERVAL_MS = 1000;

/** Hands one stream's packets to each of its routes. */
export class FanOut implements StreamSink {
  readonly pause: StreamPause;
  readonly transcoder: Transcoder;
  readonly fingerprints = new Fingerprints();
  /** The array is replaced and never changed, so that a route may close during a loop over it. */
  routes: readonly Route[] = [];
  /** The legs that should receive the stream and cannot, with the reason. */
  readonly unrouted = new Map<LegState, UnroutedStats['reason']>();
  /** Keeps a video stream's parameter sets, for a recording that begins after they came. */
  private readonly sets: ParameterSets | undefined;
  private readonly consensus: Consensus;
  private readonly byLeg = new Map<LegState, Route>();
  private requestedReportAt = Number.NEGATIVE_INFINITY;

  constructor(
    room: ModeContext,
    readonly stream: ReceiveStream,
    readonly ssrcMap: SsrcMap,
    private readonly formatChanged: (previous: Format) => void,
  ) {
    this.transcoder = new Transcoder(room, stream);
    this.sets = stream.isAudio ? undefined : new ParameterSets(stream);
    this.pause = new StreamPause(room, ssrcMap.pauseSession, stream, () => {
      for (const route of this.routes) route.refresh();
    });
    this.consensus = this.pause.consensus;
  }

  onRtp(packet: RtpPacket, format: Format, arrival: Arrival): void {
    const { consensus } = this;
    const { sequence } = this.stream.reception;
    if (consensus.expectsSilence) consensus.onRtp(sequence);
    this.fingerprints.note(packet, sequence);
    if (packet.csrcCount > 0) this.ssrcMap.hearContributors(packet);
    this.sets?.watch(packet, arrival !== 'late' && arrival !== 'duplicate');
    this.transcoder.push(packet, format, arrival);
    const { routes } = this;
    for (let index = 0; index < routes.length; index++)
      (routes[index] as Route).forward(packet, format, arrival);
  }

  onFormat(previous: Format): void {
    this.sets?.reset();
    this.formatChanged(previous);
  }

  onRepair(rtx: ReceiveStream, packet: RtpPacket, arrival: Arrival): void {
    this.stream.tap?.onRtp(packet);
    this.stream.recorder?.onRetransmission(packet);
    for (const route of this.routes) if (route.gate.open) route.repair.forward(rtx, packet, arrival);
  }

  /**
   * Whether some marks reach no receiver because a route clears or withholds them. Weir then reports them
   * itself.
   */
  get endsEcn(): boolean {
    return (
      (this.routes.length === 0 && !this.stream.tap?.receivers) ||
      this.routes.some(
        ({ gate, translated }) => !gate.open || translated.transcoding || !translated.carriesEcn,
      )
    );
  }

  routeTo(leg: LegState): Route | undefined {
    return this.byLeg.get(leg);
  }

  /** Replaces the route to `leg`, with `open`'s result or with none. */
  setRoute(leg: LegState, open?: () => Route): void {
    this.byLeg.get(leg)?.close();
    if (open) this.byLeg.set(leg, open());
    else if (!this.byLeg.delete(leg)) return;
    this.routes = [...this.byLeg.values()];
  }

  /** Asks the sender for an SR (RFC 6051 §3.2). The request is feedback, so it needs the AVPF profile. */
  requestSenderReport(): void {
    const { session, ssrc: media } = this.stream;
    const { now } = session.timeline;
    if (!session.description.rtcp.feedbackProfile || now < this.requestedReportAt + SR_REQUEST_INTERVAL_MS)
      return;
    this.requestedReportAt = now;
    session.sendFeedback([{ type: 'sr-request', ssrc: session.ssrc, media }]);
  }
}

/** Hands an RTX stream's packets to the routes of the stream that it repairs. */
export class RepairFanOut implements StreamSink {
  readonly endsEcn = true;
  private original: ReceiveStream | undefined;

  constructor(
    private readonly stream: ReceiveStream,
    private readonly fanOuts: ReadonlyMap<ReceiveStream, FanOut>,
  ) {}

  onRtp(packet: RtpPacket, _format: Format, arrival: Arrival): void {
    if (!this.original || !this.fanOuts.has(this.original)) this.original = this.stream.findOriginal();
    if (this.original) this.fanOuts.get(this.original)?.onRepair(this.stream, packet, arrival);
    else this.stream.session.drops.count(DROP['orphan-retransmission']);
  }

  onFormat(): void {
    this.original = undefined;
  }
}
