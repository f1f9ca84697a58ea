import type { Timer } from '../../base/timeline.ts';
import type { Format } from '../../leg/description.ts';
import { isAuxiliary } from '../../leg/formats.ts';
import type { Leg } from '../../leg/leg.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import type { LegState, SessionState } from '../../leg/state.ts';
import type { ModeContext } from '../mode.ts';
import { formerSection, routeStarted } from '../moved-sources.ts';
import type { UnroutedStats } from '../stats.ts';
import { sectionsFor } from '../subscription.ts';
import { playableOn, sameTarget, transcodingFor } from '../transcoding/target.ts';
import { FanOut, RepairFanOut } from './fan-out.ts';
import { Route } from './route.ts';
import type { SsrcMap } from './ssrc-map.ts';

/** How often, in ms, a stream that found no free section or SSRC tries again. */
const RETRY_MS = 400;
/** A stream that has been silent for this many ms yields its section to another source that is sending. */
const STALLED_MS = 3000;

/** Keeps a route open from each stream to each leg that should have one. */
export class Router {
  readonly fanOuts = new Map<ReceiveStream, FanOut>();
  private readonly retry: Timer;

  constructor(
    private readonly room: ModeContext,
    private readonly ssrcMaps: ReadonlyMap<SessionState, SsrcMap>,
  ) {
    this.retry = room.timeline.timer(() => this.retryUnrouted());
  }

  addStream(stream: ReceiveStream): void {
    if (stream.isRepair) {
      stream.sink = new RepairFanOut(stream, this.fanOuts);
      return;
    }
    const ssrcMap = this.ssrcMaps.get(stream.session) as SsrcMap;
    const fanOut: FanOut = new FanOut(this.room, stream, ssrcMap, (previous) =>
      this.formatChanged(fanOut, previous),
    );
    stream.sink = fanOut;
    this.fanOuts.set(stream, fanOut);
    this.routeEverywhere(fanOut);
  }

  removeStream(stream: ReceiveStream): void {
    const fanOut = this.fanOuts.get(stream);
    this.fanOuts.delete(stream);
    fanOut?.pause.close();
    for (const { section } of fanOut?.routes ?? []) fanOut?.setRoute(section.leg);
    if (!stream.isRepair) return;
    for (const { routes } of this.fanOuts.values()) {
      for (const { repair } of routes) if (repair.translated?.stream === stream) repair.close();
    }
  }

  legChanged(leg: Leg): void {
    for (const fanOut of this.fanOuts.values()) {
      if (fanOut.stream.leg === leg) this.routeEverywhere(fanOut);
      else this.route(fanOut, leg);
    }
  }

  sessionClosing(session: RtpSession): void {
    for (const fanOut of this.fanOuts.values()) {
      if (fanOut.routeTo(session.leg)?.section.session === session) fanOut.setRoute(session.leg);
      fanOut.unrouted.delete(session.leg);
    }
  }

  routesTo(leg: LegState): Route[] {
    return [...this.fanOuts.values()].flatMap((fanOut) => fanOut.routeTo(leg) ?? []);
  }

  unrouted(leg: Leg): UnroutedStats[] {
    return [...this.fanOuts.values()].flatMap(({ stream, unrouted }) => {
      const reason = unrouted.get(leg);
      return reason ? [describeUnrouted(stream, reason)] : [];
    });
  }

  close(): void {
    this.retry.cancel();
  }

  private routeEverywhere(fanOut: FanOut): void {
    for (const leg of this.room.legs.values()) this.route(fanOut, leg);
  }

  private route(fanOut: FanOut, leg: Leg): void {
    const open = sectionsFor(leg, fanOut.stream);
    const playable = playableOn(open, fanOut.stream);
    const before = fanOut.routeTo(leg);
    if (
      before &&
      !sameTarget(before.translated.transcoding?.target, transcodingFor(before.section, fanOut.stream))
    ) {
      fanOut.setRoute(leg);
    }
    const current = fanOut.routeTo(leg);
    let failure: UnroutedStats['reason'] | undefined;
    if (!current || !playable.includes(current.section)) {
      const free = playable.filter((s) => !this.occupant(s));
      const section =
        formerSection(free, fanOut.stream) ??
        free[0] ??
        playable.find((s) => this.vacate(leg, s, fanOut.stream));
      const alias = section && this.ssrcMaps.get(section.session)?.alias(fanOut.stream.member);
      fanOut.setRoute(leg, section && alias && (() => new Route(this.room, fanOut, alias, section)));
      const started = fanOut.routeTo(leg);
      if (started) routeStarted(started, fanOut.stream);
      if (open.length > 0 && !alias) {
        failure = section ? 'no-free-ssrc' : playable.length > 0 ? 'no-free-section' : 'no-common-codec';
      }
    }
    fanOut.routeTo(leg)?.refresh();
    this.noteFailure(fanOut, leg, failure);
  }

  private noteFailure(fanOut: FanOut, leg: Leg, reason: UnroutedStats['reason'] | undefined): void {
    if (!reason) {
      fanOut.unrouted.delete(leg);
      return;
    }
    if (reason !== 'no-common-codec' && !this.retry.armed) this.retry.after(RETRY_MS);
    if (fanOut.unrouted.get(leg) === reason) return;
    fanOut.unrouted.set(leg, reason);
    this.room.emit(leg, { type: 'route.failed', ...describeUnrouted(fanOut.stream, reason) });
  }

  private retryUnrouted(): void {
    for (const fanOut of this.fanOuts.values()) {
      for (const { id } of fanOut.unrouted.keys()) {
        const leg = this.room.legs.get(id);
        if (leg) this.route(fanOut, leg);
      }
    }
  }

  /** Returns the route that occupies a section, if the section carries one stream at a time. */
  private occupant(section: MediaSection): Route | undefined {
    if (!section.description.single) return undefined;
    return this.routesTo(section.leg).find((route) => route.section === section);
  }

  /**
   * Frees one of a leg's sections if its stream has fallen silent while `successor` sends. On the same m-line
   * that is a change of SSRC, and the old stream is ended. Any other stream keeps its other routes, and waits
   * its turn.
   */
  private vacate(leg: Leg, section: MediaSection, successor: ReceiveStream): boolean {
    const { stream, pause } = (this.occupant(section) as Route).fanOut;
    if (stream.held && !pause.consensus.isUnanswered) return false;
    // A paused stream is never ended, because nothing would be left to resume it.
    const isSameSource = stream.section === successor.section && !stream.held;
    const silence = successor.lastRtpAt - stream.lastRtpAt;
    if (silence < (isSameSource ? RETRY_MS / 2 : STALLED_MS)) return false;
    if (isSameSource) stream.end('replaced');
    else {
      const fanOut = this.fanOuts.get(stream) as FanOut;
      fanOut.setRoute(leg);
      this.noteFailure(fanOut, leg, 'no-free-section');
    }
    return true;
  }

  /**
   * Follows a change of codec. Where Weir chose the SSRC, a new clock rate needs a new one (RFC 7160 §4.1).
   */
  private formatChanged(fanOut: FanOut, previous: Format): void {
    const { stream } = fanOut;
    for (const route of fanOut.routes) route.flush();
    if (stream.format.clockRate !== previous.clockRate && !isAuxiliary(previous)) {
      for (const { translated } of fanOut.routes) {
        if (!translated.alias.invented) continue;
        translated.alias.ssrcMap.sayBye(translated.alias);
        translated.alias.ssrcMap.rename(translated.alias.ssrc);
        fanOut.requestSenderReport();
      }
    }
    this.routeEverywhere(fanOut);
  }
}

function describeUnrouted(stream: ReceiveStream, reason: UnroutedStats['reason']): UnroutedStats {
  const source = { leg: stream.leg.id, ssrc: stream.ssrc };
  return { source, kind: stream.kind, codec: stream.format.codec, reason };
}
