import { Checkpoint } from '../base/checkpoint.ts';
import { type DropReason, Drops } from '../base/drops.ts';
import type { Meter } from '../base/meter.ts';
import type { Random } from '../base/random.ts';
import { TICK, type Timeline, type Timer, tickAfter } from '../base/timeline.ts';
import type { LocalPorts, TransportStats } from '../transport/description.ts';
import type { TransportHost, TransportSet } from '../transport/transport.ts';
import type { Outbox } from '../transport/udp/outbox.ts';
import { CongestionControl } from './congestion/control.ts';
import type { CongestionStats } from './congestion/schema.ts';
import type { ChannelListener } from './data/channels.ts';
import { LegData } from './data/leg-data.ts';
import type { LegDescription, SessionDescription } from './description.ts';
import { LegLimits } from './limits.ts';
import type { MediaSection } from './media-section.ts';
import { DROP } from './metrics.ts';
import { OpaqueFlow } from './opaque-flow.ts';
import type { Member, ReceiveStream } from './receive/receive-stream.ts';
import { RtpDemuxer } from './receive/rtp-demuxer.ts';
import { RtpSession, type SessionListener } from './rtp-session.ts';
import type { LegSettings } from './settings.ts';
import type { LegState } from './state.ts';

/** How often a leg's streams are sampled for the metrics. */
const SWEEP_MS = 5000;
/** A leg to a relay carries the SSRCs of many endpoints, and may have this many times an endpoint's. */
const RELAY_SSRC_FACTOR = 32;
/**
 * At the SSRC limit, a member this long silent gives way, so a sender that keeps changing SSRC is never shut
 * out.
 */
const REPLACEABLE_AFTER_MS = 1000;
const PAUSED_TIMEOUTS = 2;

/** What a leg is given by the room that holds it. */
export interface LegContext {
  readonly timeline: Timeline;
  readonly random: Random;
  readonly meter: Meter;
  readonly transport: TransportHost;
  readonly settings: LegSettings;
  readonly listener: SessionListener;
  readonly channelListener: ChannelListener;
  /** Asks for a snapshot of the leg's checkpoint to be taken soon, and stored. Absent, nothing is kept. */
  readonly checkpointDue?: (leg: Leg) => void;
  /** The leg cannot go on, and should be closed. */
  ended(leg: Leg, reason: 'idle' | 'failed', detail: string): void;
  /** Audio that Weir encodes for the leg must follow `leg.congestion.audioLimit`. */
  audioLimitChanged(leg: Leg): void;
  congestionChanged(leg: Leg, stats: CongestionStats): void;
}

/** One endpoint's transport, and what was negotiated on it. */
export class Leg implements LegState {
  readonly id: string;
  readonly timeline: Timeline;
  readonly random: Random;
  readonly meter: Meter;
  readonly outbox: Outbox;
  readonly drops: Drops;
  readonly limits: LegLimits;
  readonly checkpoint: Checkpoint;
  readonly data: LegData;
  readonly congestion: CongestionControl;
  readonly sessions = new Map<string, RtpSession>();
  opaqueFlows: OpaqueFlow[] = [];
  sendsRtcp = false;
  videoShed = false;
  readonly transports: TransportSet;
  /** False for a remote leg, whose own relay stores it and has applied the rate limits already. */
  private readonly facesEndpoint: boolean;
  private notedAt = 0;
  private readonly sweepTimer: Timer;
  private readonly idleTimer: Timer;

  /**
   * The leg holds no resources until `update` succeeds. Given `transports`, it opens no ports of its own.
   * Unless it `isStored`, it writes no checkpoint.
   */
  constructor(
    private readonly context: LegContext,
    public description: LegDescription,
    { transports, isStored = true }: { transports?: TransportSet; isStored?: boolean } = {},
  ) {
    this.id = description.id;
    this.timeline = context.timeline;
    this.random = context.random;
    this.meter = context.meter;
    this.outbox = context.transport.outbox;
    this.drops = new Drops(context.meter);
    this.limits = new LegLimits(context.timeline, this.drops);
    this.facesEndpoint = transports === undefined;
    this.data = new LegData(this, context.channelListener);
    const checkpointDue = isStored ? context.checkpointDue : undefined;
    this.checkpoint = new Checkpoint(description.restored, checkpointDue && (() => checkpointDue(this)));
    this.checkpoint.part('heardAt', () => this.heardAt);
    this.congestion = new CongestionControl({
      timeline: context.timeline,
      meter: context.meter,
      outbox: context.transport.outbox,
      options: () => this.description.options.congestion,
      dataFlow: () => this.data.association,
      audioLimitChanged: () => context.audioLimitChanged(this),
      l4sChanged: () => {
        for (const session of this.sessions.values()) session.configureEcn();
      },
      stateChanged: (stats) => context.congestionChanged(this, stats),
    });
    this.transports =
      transports ??
      context.transport.createTransportSet({
        timeline: context.timeline,
        checkpoint: this.checkpoint,
        drops: this.drops,
        onFailure: (cause) => context.ended(this, 'failed', cause),
      });
    this.sweepTimer = context.timeline.timer(() => this.sweep());
    this.idleTimer = context.timeline.timer(() => {
      this.checkpoint.touch();
      this.checkIdle();
    });
  }

  get forwardsRtcp(): boolean {
    return this.context.listener.forwardsRtcp;
  }

  get settings(): LegSettings {
    return this.context.settings;
  }

  get sections(): MediaSection[] {
    return [...this.sessions.values()].flatMap((session) => session.sections);
  }

  get streams(): ReceiveStream[] {
    return [...this.sessions.values()].flatMap((session) => [...session.streams()]);
  }

  /** When the endpoint last sent anything valid, or the API last changed the leg. */
  get heardAt(): number {
    return this.streams.reduce((latest, { lastRtpAt }) => Math.max(latest, lastRtpAt), this.notedAt);
  }

  private get memberCount(): number {
    let count = 0;
    for (const session of this.sessions.values()) count += session.members.size;
    return count;
  }

  get maxMembers(): number {
    const relay = this.description.sessions.some(
      ({ subsession }) => subsession && subsession.remoteBits < 24,
    );
    return this.settings.maxSsrcsPerLeg * (relay ? RELAY_SSRC_FACTOR : 1);
  }

  get ports(): Record<string, LocalPorts> {
    return Object.fromEntries(this.description.links.map(({ id }) => [id, this.transports.get(id).local]));
  }

  get transportStats(): TransportStats[] {
    return this.description.links.map(({ id }) => this.transports.get(id).stats());
  }

  /**
   * Applies a description. Only opening ports can be refused, and that comes first, so a refusal changes
   * nothing.
   */
  update(description: LegDescription): void {
    this.transports.apply(description.links);
    this.description = description;
    if (this.facesEndpoint) this.limits.configure(this.context.settings, this.maxMembers);
    for (const [id, session] of this.sessions) {
      const next = description.sessions.find((candidate) => candidate.id === id);
      if (next && this.continues(session, next)) continue;
      session.rtpTransport.listener = undefined;
      session.close('renegotiated');
      this.sessions.delete(id);
    }
    for (const next of description.sessions) {
      const session =
        this.sessions.get(next.id) ??
        new RtpSession(
          this,
          this.context.listener,
          next,
          this.transports.get(next.link).rtpTransport(next.channel),
        );
      this.sessions.set(next.id, session);
      session.update(
        next,
        description.sections.filter((section) => section.session === next.id),
      );
    }
    const sessions = [...this.sessions.values()];
    for (const { rtpTransport } of sessions) {
      rtpTransport.listener = new RtpDemuxer(
        this,
        sessions.filter((session) => session.rtpTransport === rtpTransport),
      );
    }
    this.opaqueFlows = (description.opaque ?? []).map((next) => {
      const transport = this.transports.get(next.link).rtpTransport(next.link);
      const flow =
        this.opaqueFlows.find((kept) => kept.transport === transport) ??
        new OpaqueFlow(this, next, transport);
      flow.description = next;
      transport.listener = flow;
      return flow;
    });
    this.congestion.allowL4s(this.facesEndpoint && sessions.some(({ allowsL4s }) => allowsL4s));
    const { data } = description;
    this.data.update(data, data && this.transports.get(data.link).tunnel);
    this.hear(this.timeline.now);
    this.checkIdle();
  }

  hear(time: number): void {
    this.notedAt = Math.max(this.notedAt, time);
  }

  drop(reason: DropReason): false {
    this.drops.count(reason);
    return false;
  }

  /**
   * At the SSRC limit, this removes the quietest member if it can. It counts a drop when it returns false.
   */
  admitMember(): boolean {
    if (this.memberCount >= this.maxMembers && !this.evictQuietest())
      return this.drop(DROP['too-many-ssrcs']);
    if (!this.limits.admitMember()) return false;
    this.sweepSoon();
    return true;
  }

  private evictQuietest(): boolean {
    const { now } = this.timeline;
    let quietest: { session: RtpSession; member: Member } | undefined;
    for (const session of this.sessions.values()) {
      for (const member of session.members) {
        // A paused sender still reports, so one that has stopped doing so may give way too.
        const kept = member.stream?.silenced && now - member.lastSeen < session.scheduler.timeout;
        if (!kept && member.lastSeen < (quietest?.member.lastSeen ?? Number.POSITIVE_INFINITY))
          quietest = { session, member };
      }
    }
    if (!quietest || now - quietest.member.lastSeen < REPLACEABLE_AFTER_MS) return false;
    quietest.session.members.remove(quietest.member, 'replaced');
    return true;
  }

  private sweepSoon(): void {
    if (this.sweepTimer.armed) return;
    // Weir's SSRC is random, so legs that start together do not sweep together.
    const [session] = this.sessions.values();
    const phase = ((session?.ssrc ?? 0) * TICK) % SWEEP_MS;
    const { now } = this.timeline;
    this.sweepTimer.at(phase + tickAfter(now - phase, SWEEP_MS));
  }

  close(): void {
    for (const session of this.sessions.values()) session.close('left');
    this.sessions.clear();
    this.congestion.close();
    this.sweepTimer.cancel();
    this.idleTimer.cancel();
    this.data.close();
    this.transports.close();
  }

  /** A session keeps its SSRCs and reports unless its transport or its SSRC prefix changes. */
  private continues({ rtpTransport, description }: RtpSession, next: SessionDescription): boolean {
    return (
      rtpTransport === this.transports.get(next.link).rtpTransport(next.channel) &&
      description.subsession?.localPrefix === next.subsession?.localPrefix
    );
  }

  /** Times out silent members (RFC 8108 §7.1.4). Media from one that returns starts a new stream. */
  private sweep(): void {
    const { now } = this.timeline;
    for (const session of this.sessions.values()) {
      const { size } = session.members;
      for (const member of session.members) {
        const { stream } = member;
        if (stream && now - stream.lastRtpAt < SWEEP_MS) stream.sample();
        if (this.hasLapsed(member, session)) session.members.remove(member, 'timeout');
      }
      if (session.members.size < size) session.countMembers();
    }
    if (this.memberCount > 0) this.sweepSoon();
  }

  /**
   * A paused SSRC goes on reporting (RFC 7728 §6.3), so it has timed out if the leg has long been heard
   * without it.
   */
  private hasLapsed({ stream, lastSeen }: Member, session: RtpSession): boolean {
    const { timeout } = session.scheduler;
    if (!stream?.silenced) return this.timeline.now - lastSeen > timeout;
    return !stream.dormant && this.heardAt - lastSeen > PAUSED_TIMEOUTS * timeout;
  }

  /**
   * Ends a leg that has been silent for too long. A receiver that never sends RTCP gives no sign of life, so
   * it stays while it is being sent media.
   */
  private checkIdle(): void {
    const { now } = this.timeline;
    const seconds = this.description.options.idleTimeout ?? this.settings.idleTimeout;
    for (const session of this.sessions.values()) {
      if ((session.wasSentMedia || session.pausedRoutes > 0) && !this.sendsRtcp) this.hear(now);
      session.wasSentMedia = false;
    }
    const deadline = this.heardAt + seconds * 1000;
    if (seconds === 0) this.idleTimer.cancel();
    else if (now < deadline) this.idleTimer.at(Math.min(deadline, now + (seconds * 1000) / 4));
    else this.context.ended(this, 'idle', `nothing was heard for ${seconds} s`);
  }
}
