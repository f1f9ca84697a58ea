import { Checkpoint } from '../base/checkpoint.ts';
import { type DropReason, Drops } from '../base/drops.ts';
import { TICK, type Timer, tickAfter } from '../base/timeline.ts';
import type { LocalPorts, TransportStats } from '../transport/description.ts';
import type { TransportSet } from '../transport/transport.ts';
import { CongestionControl } from './congestion/control.ts';
import type { LegContext } from './context.ts';
import { LegData } from './data/leg-data.ts';
import type { LegDescription, SessionDescription } from './description.ts';
import { LegLimits } from './limits.ts';
import type { MediaSection } from './media-section.ts';
import type { Member } from './members.ts';
import type { ReceiveStream } from './receive/receive-stream.ts';
import { RtpDemuxer } from './receive/rtp-demuxer.ts';
import { RtpSession } from './rtp-session.ts';

/** How often a leg's streams are sampled for the metrics. */
const SWEEP_MS = 5000;
/** A link between relays carries the SSRCs of many endpoints. */
const RELAY_SSRC_FACTOR = 32;
const PAUSED_TIMEOUTS = 2;

/** One endpoint's transport, and what was negotiated on it. */
export class Leg {
  readonly id: string;
  readonly drops: Drops;
  readonly limits: LegLimits;
  readonly checkpoint: Checkpoint;
  readonly data: LegData;
  readonly congestion: CongestionControl;
  readonly sessions = new Map<string, RtpSession>();
  sendsRtcp = false;
  /** Whether its video is held back because the worker is overloaded. */
  videoShed = false;
  readonly links: TransportSet;
  /** False for a leg that stands in for one on another relay, where it has been limited already. */
  private readonly facesEndpoint: boolean;
  private notedAt = 0;
  private readonly sweepTimer: Timer;
  private readonly idleTimer: Timer;

  /** Holds nothing until `update` succeeds. Given `links`, it opens no ports. */
  constructor(
    readonly context: LegContext,
    public description: LegDescription,
    links?: TransportSet,
  ) {
    this.id = description.id;
    this.drops = new Drops(context.meter);
    this.limits = new LegLimits(context.timeline, this.drops);
    this.facesEndpoint = links === undefined;
    this.data = new LegData(this, context.channelListener);
    const { checkpointDue } = context;
    this.checkpoint = new Checkpoint(description.restored, checkpointDue && (() => checkpointDue(this)));
    this.checkpoint.part('heardAt', () => this.heardAt);
    this.congestion = new CongestionControl({
      timeline: context.timeline,
      meter: context.meter,
      outbox: context.transport.outbox,
      options: () => this.description.options.congestion,
      dataFlow: () => this.data.association,
      audioLimitChanged: () => context.audioLimitChanged(this),
      stateChanged: (stats) => context.congestionChanged(this, stats),
    });
    this.links =
      links ??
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

  get memberCount(): number {
    let count = 0;
    for (const session of this.sessions.values()) count += session.members.size;
    return count;
  }

  get maxMembers(): number {
    const relay = this.description.sessions.some(
      ({ subsession }) => subsession && subsession.remoteBits < 24,
    );
    return this.context.settings.maxSsrcsPerLeg * (relay ? RELAY_SSRC_FACTOR : 1);
  }

  get ports(): Record<string, LocalPorts> {
    return Object.fromEntries(this.description.links.map(({ id }) => [id, this.links.get(id).local]));
  }

  get linkStats(): TransportStats[] {
    return this.description.links.map(({ id }) => this.links.get(id).stats());
  }

  /** Only opening ports can be refused, and that comes first, so a refusal changes nothing. */
  update(description: LegDescription): void {
    this.links.apply(description.links);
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
        new RtpSession(this, next, this.links.get(next.link).rtpTransport(next.channel));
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
    const { data } = description;
    this.data.update(data, data && this.links.get(data.link).tunnel);
    this.hear(this.context.timeline.now);
    this.checkIdle();
  }

  /** Notes a sign of life. The RTP of a running stream needs no telling. */
  hear(time: number): void {
    this.notedAt = Math.max(this.notedAt, time);
  }

  /** Counts a drop. Returns false, which is how a receiver refuses a packet. */
  drop(reason: DropReason): false {
    this.drops.count(reason);
    return false;
  }

  sweepSoon(): void {
    if (this.sweepTimer.armed) return;
    // Weir's SSRC is random, so legs that start together do not sweep together.
    const [session] = this.sessions.values();
    const phase = ((session?.ssrc ?? 0) * TICK) % SWEEP_MS;
    const { now } = this.context.timeline;
    this.sweepTimer.at(phase + tickAfter(now - phase, SWEEP_MS));
  }

  close(): void {
    for (const session of this.sessions.values()) session.close('left');
    this.sessions.clear();
    this.congestion.close();
    this.sweepTimer.cancel();
    this.idleTimer.cancel();
    this.data.close();
    this.links.close();
  }

  /** A session keeps its SSRCs and reports unless its way or its SSRC space changes. */
  private continues({ rtpTransport, description }: RtpSession, next: SessionDescription): boolean {
    return (
      rtpTransport === this.links.get(next.link).rtpTransport(next.channel) &&
      description.subsession?.localPrefix === next.subsession?.localPrefix
    );
  }

  /** Times out silent members (RFC 8108 §7.1.4). Media from one that returns starts a new stream. */
  private sweep(): void {
    const { now } = this.context.timeline;
    for (const session of this.sessions.values()) {
      const { size } = session.members;
      for (const member of session.members) {
        const { stream } = member;
        if (stream && now - stream.lastRtpAt < SWEEP_MS) stream.sample();
        if (this.hasLapsed(member)) session.members.remove(member, 'timeout');
      }
      if (session.members.size < size) session.countMembers();
    }
    if (this.memberCount > 0) this.sweepSoon();
  }

  /** A paused SSRC goes on reporting (RFC 7728 §6.3), so one that its leg has long been heard without is gone. */
  private hasLapsed({ stream, lastSeen, session }: Member): boolean {
    const { timeout } = session.scheduler;
    if (!stream?.silenced) return this.context.timeline.now - lastSeen > timeout;
    return !stream.dormant && this.heardAt - lastSeen > PAUSED_TIMEOUTS * timeout;
  }

  /** A receiver that never sends RTCP gives no sign of life, so it lives while it is being sent media. */
  private checkIdle(): void {
    const { now } = this.context.timeline;
    const seconds = this.description.options.idleTimeout ?? this.context.settings.idleTimeout;
    for (const session of this.sessions.values()) {
      if (session.wasSentMedia && !this.sendsRtcp) this.hear(now);
      session.wasSentMedia = false;
    }
    const deadline = this.heardAt + seconds * 1000;
    if (seconds === 0) this.idleTimer.cancel();
    else if (now < deadline) this.idleTimer.at(Math.min(deadline, now + (seconds * 1000) / 4));
    else this.context.ended(this, 'idle', `nothing was heard for ${seconds} s`);
  }
}
