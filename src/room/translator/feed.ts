import type { Format } from '../../leg/description.ts';
import type { ReceiveStream, StreamSink } from '../../leg/receive/receive-stream.ts';
import type { Arrival } from '../../leg/receive/reception.ts';
import type { LegState } from '../../leg/state.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import type { ModeContext } from '../mode.ts';
import type { Consensus } from '../pause/consensus.ts';
import { StreamPause } from '../pause/stream-pause.ts';
import type { UnroutedStats } from '../stats.ts';
import { Transcoder } from '../transcoding/transcoder.ts';
import { Fingerprints } from './fingerprints.ts';
import { DROP } from './metrics.ts';
import type { Route } from './route.ts';
import type { View } from './view.ts';

const SR_REQUEST_INTERVAL_MS = 1000;

/** One stream, and the routes that it fans out to. */
export class Feed implements StreamSink {
  readonly demand: StreamPause;
  readonly transcoder: Transcoder;
  readonly fingerprints = new Fingerprints();
  /** Replaced, never changed, so that a route may close while the list is being walked. */
  routes: readonly Route[] = [];
  /** The legs that should receive it and cannot. */
  readonly unrouted = new Map<LegState, UnroutedStats['reason']>();
  private readonly consensus: Consensus;
  private readonly byLeg = new Map<LegState, Route>();
  private requestedReportAt = Number.NEGATIVE_INFINITY;

  constructor(
    room: ModeContext,
    readonly stream: ReceiveStream,
    readonly view: View,
    readonly onFormat: (previous: Format) => void,
  ) {
    this.transcoder = new Transcoder(room, stream);
    this.demand = new StreamPause(room, view.pauseSession, stream, () => {
      for (const route of this.routes) route.refresh();
    });
    this.consensus = this.demand.consensus;
  }

  onRtp(packet: RtpPacket, format: Format, arrival: Arrival): void {
    const { consensus } = this;
    const { sequence } = this.stream.reception;
    if (consensus.expectsSilence) consensus.onRtp(sequence);
    this.fingerprints.note(packet, sequence);
    if (packet.csrcCount > 0) this.view.hearContributors(packet);
    this.transcoder.push(packet, format, arrival);
    const { routes } = this;
    for (let index = 0; index < routes.length; index++)
      (routes[index] as Route).forward(packet, format, arrival);
  }

  onRepair(rtx: ReceiveStream, packet: RtpPacket, arrival: Arrival): void {
    this.stream.tap?.onRtp(packet);
    for (const route of this.routes) if (route.gate.open) route.repair.forward(rtx, packet, arrival);
  }

  /** Marks that a route strips or withholds reach no receiver, so only Weir can report them promptly. */
  get endsEcn(): boolean {
    return (
      this.routes.length === 0 ||
      this.routes.some(({ gate, lane }) => !gate.open || lane.transcoding || !lane.carriesEcn)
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

  vote(route: Route, wants: boolean): void {
    this.consensus.vote(route, wants);
  }

  /** RFC 6051 §3.2. It is feedback, so it needs the AVPF profile. */
  requestSenderReport(): void {
    const { session, ssrc: media } = this.stream;
    const { now } = session.timeline;
    if (!session.description.rtcp.feedbackProfile || now < this.requestedReportAt + SR_REQUEST_INTERVAL_MS)
      return;
    this.requestedReportAt = now;
    session.sendFeedback([{ type: 'sr-request', ssrc: session.ssrc, media }]);
  }
}

/** A retransmission stream, which follows the routes of the stream that it repairs. */
export class RepairFeed implements StreamSink {
  readonly endsEcn = true;
  private original: ReceiveStream | undefined;

  constructor(
    private readonly stream: ReceiveStream,
    private readonly feeds: ReadonlyMap<ReceiveStream, Feed>,
  ) {}

  onRtp(packet: RtpPacket, _format: Format, arrival: Arrival): void {
    if (!this.original || !this.feeds.has(this.original)) this.original = this.stream.findOriginal();
    if (this.original) this.feeds.get(this.original)?.onRepair(this.stream, packet, arrival);
    else this.stream.session.drops.count(DROP['orphan-retransmission']);
  }

  onFormat(): void {
    this.original = undefined;
  }
}
