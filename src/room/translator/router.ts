import type { Timer } from '../../base/timeline.ts';
import type { Format } from '../../leg/description.ts';
import { isAuxiliary } from '../../leg/formats.ts';
import type { Leg } from '../../leg/leg.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import type { LegState, SessionState } from '../../leg/state.ts';
import type { ModeContext } from '../mode.ts';
import type { UnroutedStats } from '../stats.ts';
import { sectionsFor } from '../subscription.ts';
import { playableOn, sameTarget, transcodingFor } from '../transcoding/target.ts';
import { Feed, RepairFeed } from './feed.ts';
import { Route } from './route.ts';
import type { View } from './view.ts';

/** How often streams that found no place try again, and how long silent a stream must be to yield its own. */
const RETRY_MS = 400;

/** Keeps a route open from each stream to each leg that should have one. */
export class Router {
  readonly feeds = new Map<ReceiveStream, Feed>();
  private readonly retry: Timer;

  constructor(
    private readonly room: ModeContext,
    private readonly views: ReadonlyMap<SessionState, View>,
  ) {
    this.retry = room.timeline.timer(() => this.retryUnrouted());
  }

  addStream(stream: ReceiveStream): void {
    if (stream.isRepair) {
      stream.sink = new RepairFeed(stream, this.feeds);
      return;
    }
    const view = this.views.get(stream.session) as View;
    const feed: Feed = new Feed(this.room, stream, view, (previous) => this.formatChanged(feed, previous));
    stream.sink = feed;
    this.feeds.set(stream, feed);
    this.routeEverywhere(feed);
  }

  removeStream(stream: ReceiveStream): void {
    const feed = this.feeds.get(stream);
    this.feeds.delete(stream);
    feed?.demand.close();
    for (const { section } of feed?.routes ?? []) feed?.setRoute(section.leg);
    if (!stream.isRepair) return;
    for (const { routes } of this.feeds.values()) {
      for (const { repair } of routes) if (repair.lane?.stream === stream) repair.close();
    }
  }

  legChanged(leg: Leg): void {
    for (const feed of this.feeds.values()) {
      if (feed.stream.leg === leg) this.routeEverywhere(feed);
      else this.route(feed, leg);
    }
  }

  sessionClosing(session: RtpSession): void {
    for (const feed of this.feeds.values()) {
      if (feed.routeTo(session.leg)?.section.session === session) feed.setRoute(session.leg);
      feed.unrouted.delete(session.leg);
    }
  }

  routesTo(leg: LegState): Route[] {
    return [...this.feeds.values()].flatMap((feed) => feed.routeTo(leg) ?? []);
  }

  unrouted(leg: Leg): UnroutedStats[] {
    return [...this.feeds.values()].flatMap(({ stream, unrouted }) => {
      const reason = unrouted.get(leg);
      return reason ? [describeUnrouted(stream, reason)] : [];
    });
  }

  close(): void {
    this.retry.cancel();
  }

  private routeEverywhere(feed: Feed): void {
    for (const leg of this.room.legs.values()) this.route(feed, leg);
  }

  private route(feed: Feed, leg: Leg): void {
    const open = sectionsFor(leg, feed.stream);
    const playable = playableOn(open, feed.stream);
    const before = feed.routeTo(leg);
    if (before && !sameTarget(before.lane.transcoding?.target, transcodingFor(before.section, feed.stream))) {
      feed.setRoute(leg);
    }
    const current = feed.routeTo(leg);
    let failure: UnroutedStats['reason'] | undefined;
    if (!current || !playable.includes(current.section)) {
      const section =
        playable.find((s) => !this.occupant(s)) ?? playable.find((s) => this.vacate(s, feed.stream));
      const alias = section && this.views.get(section.session)?.alias(feed.stream.member);
      feed.setRoute(leg, section && alias && (() => new Route(this.room, feed, alias, section)));
      if (open.length > 0 && !alias) {
        failure = section ? 'no-free-ssrc' : playable.length > 0 ? 'no-free-section' : 'no-common-codec';
      }
    }
    feed.routeTo(leg)?.refresh();
    this.noteFailure(feed, leg, failure);
  }

  private noteFailure(feed: Feed, leg: Leg, reason: UnroutedStats['reason'] | undefined): void {
    if (!reason) {
      feed.unrouted.delete(leg);
      return;
    }
    if (reason !== 'no-common-codec' && !this.retry.armed) this.retry.after(RETRY_MS);
    if (feed.unrouted.get(leg) === reason) return;
    feed.unrouted.set(leg, reason);
    this.room.emit(leg, { type: 'route.failed', ...describeUnrouted(feed.stream, reason) });
  }

  private retryUnrouted(): void {
    for (const feed of this.feeds.values()) {
      for (const { id } of feed.unrouted.keys()) {
        const leg = this.room.legs.get(id);
        if (leg) this.route(feed, leg);
      }
    }
  }

  /** The route that fills a section with room for only one. */
  private occupant(section: MediaSection): Route | undefined {
    if (!section.description.single) return undefined;
    return this.routesTo(section.leg).find((route) => route.section === section);
  }

  /** A sender that has changed SSRC takes over its old stream's place, long before that would time out. */
  private vacate(section: MediaSection, successor: ReceiveStream): boolean {
    const { feed } = this.occupant(section) as Route;
    const { stream } = feed;
    if (stream.section !== successor.section || stream.held) return false;
    if (successor.lastRtpAt - stream.lastRtpAt < RETRY_MS / 2) return false;
    stream.end('replaced');
    return true;
  }

  /** Where the SSRC is Weir's choice, a new clock rate takes a new one (RFC 7160 §4.1). */
  private formatChanged(feed: Feed, previous: Format): void {
    const { stream } = feed;
    for (const route of feed.routes) route.flush();
    if (stream.format.clockRate !== previous.clockRate && !isAuxiliary(previous)) {
      for (const { lane } of feed.routes) {
        if (!lane.alias.invented) continue;
        lane.alias.view.sayBye(lane.alias);
        lane.alias.view.rename(lane.alias);
        feed.requestSenderReport();
      }
    }
    this.routeEverywhere(feed);
  }
}

function describeUnrouted(stream: ReceiveStream, reason: UnroutedStats['reason']): UnroutedStats {
  const source = { leg: stream.leg.id, ssrc: stream.ssrc };
  return { source, kind: stream.kind, codec: stream.format.codec, reason };
}
