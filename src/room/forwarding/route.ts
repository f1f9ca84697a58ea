import type { Format } from '../../leg/description.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import type { ExtendedSequence, Sequence, Ssrc } from '../../wire/numbers.ts';
import { sendStreamStats } from '../leg-stats.ts';
import type { ModeContext } from '../mode.ts';
import type { PauseGate } from '../pause/gate.ts';
import type { PauseSession } from '../pause/pause-session.ts';
import { type PausableRoute, RoutePause } from '../pause/route-pause.ts';
import type { TmmbrLimits } from '../pause/tmmbr-limits.ts';
import type { RouteStats } from '../stats.ts';
import { isMuted } from '../subscription.ts';
import { capAudio, formatOn, transcodingFor } from '../transcoding/target.ts';
import { type Choice, chooseLayer, type Limits, lesser, NO_LIMITS } from './choice.ts';
import { LayerAllocation } from './layer-allocation.ts';
import type { ParsedPacket } from './parsed-packet.ts';
import { PlayoutDelay } from './playout-delay.ts';
import { Resender } from './resender.ts';
import { RtpRewriter } from './rtp-rewriter.ts';
import type { SourceStream } from './source-stream.ts';
import { Switcher, TOP_TEMPORAL } from './switcher.ts';
import type { Track } from './track.ts';
import { ViewerQuality } from './viewer-quality.ts';

const UNKNOWN_ROUND_TRIP_MS = 100;

/** What a route's owner decides for it. */
export interface RoutePolicy {
  /**
   * The highest layers to send, or undefined to hold the track back. Call `refresh` when the answer changes.
   */
  limits(route: Route, track: Track): Limits | undefined;
  /** The route is about to send the first packet of another spatial or temporal layer. */
  switched(route: Route, layer: SourceStream): void;
}

/** One SSRC of Weir's own towards one leg, and the track that it carries for now. */
export class Route implements PausableRoute {
  readonly rewriter: RtpRewriter;
  readonly gate: PauseGate;
  track: Track | undefined;
  private readonly switcher: Switcher;
  private readonly resender: Resender;
  private readonly allocation: LayerAllocation | undefined;
  private readonly quality: ViewerQuality | undefined;
  private readonly pause: RoutePause;
  private readonly tmmbrLimits: TmmbrLimits;
  /** The sources that this route wants, and so votes against pausing. */
  votes: readonly SourceStream[] = [];
  private playoutDelay: PlayoutDelay | undefined;
  private keyFrameRequests = 0;
  private refreshing = false;
  private stale = false;

  /** The caller has claimed `ssrc`, which the route releases. `format` is the leg's, for the first track. */
  constructor(
    room: ModeContext,
    pauseSession: PauseSession,
    readonly section: MediaSection,
    readonly ssrc: Ssrc,
    public format: Format,
    private readonly policy: RoutePolicy,
  ) {
    this.rewriter = new RtpRewriter(pauseSession.session, section, ssrc, format.clockRate);
    this.resender = new Resender(this.rewriter);
    this.switcher = new Switcher(this.rewriter, (layer) => {
      policy.switched(this, layer);
      this.refresh();
    });
    this.pause = new RoutePause(room, pauseSession, this);
    this.gate = this.pause.gate;
    this.tmmbrLimits = this.gate.terminateTmmbr(() => this.refresh());
    this.switcher.tmmbr = this.tmmbrLimits;
    if (section.kind !== 'video') return;
    this.allocation = new LayerAllocation(section, this.resender, this.tmmbrLimits, () => this.refresh());
    this.quality = new ViewerQuality(section.session, () => {
      const { packets, delivery } = this.rewriter.sendStream;
      return { packets, lost: delivery.lost, repaired: this.resender.repaired };
    });
    // The receiver may still keep to a delay that it was asked for before a hold or a restart.
    if (this.rewriter.sendStream.history.previous !== undefined) this.openPlayoutDelay()?.withdraw();
  }

  get lastSequence(): ExtendedSequence {
    return this.rewriter.sendStream.highest;
  }

  /** The layer being sent, as the API names it. */
  get layer(): RouteStats['layer'] {
    const { current, temporal } = this.switcher;
    const spatial =
      current && current === this.track?.scalable
        ? Math.min(this.rewriter.spatial.top, current.rate.topSpatial)
        : current && this.track?.layers.indexOf(current);
    if (this.section.kind !== 'video' || spatial === undefined || spatial < 0) return undefined;
    return { spatial, temporal: temporal < TOP_TEMPORAL ? temporal : undefined, rid: current?.stream.rid };
  }

  /**
   * Chooses the track to send. An earlier track plays on until this one can take over; to cut it off, first
   * pass undefined.
   */
  play(track: Track | undefined): void {
    this.track?.followers.delete(this);
    this.track = track;
    track?.followers.add(this);
    this.refresh();
  }

  /**
   * Follows a change in either leg, in the track or in the policy. A vote can bring about another such
   * change.
   */
  refresh(): void {
    this.stale = true;
    if (this.refreshing) return;
    this.refreshing = true;
    while (this.stale) {
      this.stale = false;
      this.update();
    }
    this.refreshing = false;
  }

  /** Sends a packet of audio from just before the route was given its track. */
  leadIn(source: SourceStream, media: ParsedPacket): void {
    this.switcher.onSourceRtp(source, media);
  }

  onPauseChange(): void {
    this.refresh();
  }

  onNack(sequences: readonly Sequence[]): void {
    const { section, resender, switcher } = this;
    if (!switcher.resends || !switcher.current) return;
    resender.answer(switcher.current.lateStart?.onNack(switcher, sequences) ?? sequences, switcher.temporal);
    this.openPlayoutDelay()?.noteNack(
      section.session.roundTrip ?? UNKNOWN_ROUND_TRIP_MS,
      switcher.current.stream.recovery?.repairTime,
    );
  }

  /**
   * A request that arrives within a round trip of a key frame was sent before that frame arrived, and is
   * ignored.
   */
  onKeyFrameRequest(): void {
    const { timeline, roundTrip = UNKNOWN_ROUND_TRIP_MS } = this.section.session;
    const { current, target } = this.switcher;
    this.keyFrameRequests++;
    if (current === target) current?.lateStart?.onRequest(this.switcher, roundTrip);
    if (target && timeline.now - target.lastKeyAt > roundTrip) target.stream.keyFrames.insist();
  }

  stats(): RouteStats {
    const stream = this.switcher.current?.stream ?? this.track?.stream;
    const rate = this.allocation?.rate;
    return {
      ...sendStreamStats(this.rewriter.sendStream),
      codec: this.format.codec,
      source: stream && { leg: stream.leg.id, ssrc: stream.ssrc },
      state: this.gate.state,
      layer: this.layer,
      transcodedFrom: this.switcher.transcoding && stream?.format.codec,
      targetBitrate: rate === undefined ? undefined : Math.round(rate),
      bitrateLimit: this.tmmbrLimits.bitrate,
      repair: { requested: this.resender.requested, resent: this.resender.resent },
      playoutDelay: Math.max(0, this.rewriter.sendStream.playoutDelay) || undefined,
      keyFrameRequests: this.keyFrameRequests,
      viewer: this.quality?.stats(),
    };
  }

  close(bye: boolean): void {
    this.play(undefined);
    this.allocation?.close();
    this.quality?.close();
    this.pause.close();
    this.playoutDelay?.close();
    this.resender.close(bye);
    this.rewriter.close(bye);
    this.section.session.localSsrcs.release(this.ssrc);
  }

  private openPlayoutDelay(): PlayoutDelay | undefined {
    const { leg, extensionIds } = this.section;
    // Without RTX a packet is resent unchanged, so it cannot carry a delay that may change.
    if (extensionIds.playoutDelay === 0 || !this.resender.canPad) return undefined;
    this.playoutDelay ??= new PlayoutDelay(leg.timeline, leg.congestion, this.rewriter.sendStream);
    return this.playoutDelay;
  }

  private update(): void {
    const { track, gate, switcher, allocation } = this;
    if (!track) {
      allocation?.narrow(undefined, undefined);
      switcher.select(undefined);
      this.quality?.setState(undefined);
      this.vote([]);
      return;
    }
    this.format = formatOn(this.section, track.stream) ?? this.format;
    const transcoding = transcodingFor(this.section, track.stream);
    switcher.setTranscoding(transcoding && capAudio(transcoding, this.tmmbrLimits));
    this.rewriter.refresh();
    switcher.setResends(!switcher.transcoding && this.format.feedback.includes('nack'));
    const wanted = isMuted(track.stream) ? undefined : this.wantedOf(track);
    // A route that its receiver has paused takes no share of the leg's rate.
    const allowed = allocation?.narrow(track, this.pause.wanted ? wanted : undefined);
    const limits = allocation && this.pause.wanted ? allowed : wanted;
    const { present } = track;
    gate.refresh();
    const pausedBySender = present.length > 0 && present.every(({ pause }) => pause.pausedBySender);
    gate.setLocalPause(!limits || pausedBySender);
    // The spatial limit chooses among streams if there are several, and otherwise within the one.
    if (limits) switcher.limitSpatial(present.length > 1 ? this.decodableSpatial(track) : limits.spatial);
    const choice = limits && chooseLayer(track, limits);
    this.select(gate.open ? choice : undefined, limits?.temporal);
    const state = switcher.current ? 'playing' : limits ? 'waiting' : 'congested';
    this.quality?.setState(wanted && this.pause.wanted && !pausedBySender ? state : undefined);
    const playing = switcher.current ? [switcher.current] : [];
    this.vote(choice && this.pause.wanted ? [...choice.wanted, ...playing] : []);
  }

  /**
   * Until a smaller layer has a key frame, the current one plays on at a frame rate that the path can carry.
   * If there is none it stops at once: the picture freezes, but audio gets through.
   */
  private select(choice: Choice | undefined, temporal = TOP_TEMPORAL): void {
    const { switcher, allocation } = this;
    const limitOn = (layer: SourceStream | undefined): number =>
      allocation?.temporalLimit(layer) ?? TOP_TEMPORAL;
    if (limitOn(switcher.current) < 0) switcher.select(undefined);
    const target = limitOn(choice?.target) < 0 ? choice?.wanted[0] : choice?.target;
    switcher.select(target, Math.min(temporal, Math.max(0, limitOn(switcher.current ?? target))));
  }

  private wantedOf(track: Track): Limits | undefined {
    const limits = this.policy.limits(this, track);
    if (!limits || track.present.length > 1) return limits;
    return lesser(limits, { ...NO_LIMITS, spatial: this.decodableSpatial(track) });
  }

  /**
   * A receiver that lacks a dependency descriptor that it needs can put together only the base layer's
   * frames.
   */
  private decodableSpatial({ present }: Track): number {
    const lacksDescriptor = this.section.extensionIds.dependencyDescriptor === 0;
    return lacksDescriptor && present.some(({ descriptors }) => descriptors.isNeeded) ? 0 : NO_LIMITS.spatial;
  }

  private vote(layers: readonly SourceStream[]): void {
    const before = this.votes;
    this.votes = layers;
    for (const layer of layers) if (!before.includes(layer)) layer.pause.consensus.vote(this, true);
    for (const layer of before) if (!layers.includes(layer)) layer.pause.consensus.vote(this, false);
  }
}
