import type { Leg } from '../leg/leg.ts';
import type { MediaSection } from '../leg/media-section.ts';
import type { ReceiveStream } from '../leg/receive/receive-stream.ts';
import type { LegState } from '../leg/state.ts';
import type { Mode, ModeContext } from './mode.ts';
import type { PauseGate } from './pause/gate.ts';

// A route ends when either of its legs moves to another relay, and a WebRTC leg comes back with new SSRCs and
// mids. These functions give the route that replaces it the same pause and the same m-line.

/** A stream, or a mixer's output of that kind. */
type Source = ReceiveStream | 'audio' | 'video';

/** By receiving leg, the names of the sources whose next route starts paused. */
const carriedPauses = new WeakMap<LegState, Set<string>>();
/** What each m-line last carried. */
const lastSources = new WeakMap<MediaSection, { name: string; leg: WeakRef<LegState> }>();

/** Names the sources whose routes to the leg the API has paused. A stream's name starts with its leg's id. */
export function pausedSources(room: ModeContext & { mode: Mode }, leg: Leg): string[] {
  const paused = room.mode.routeStats(leg).flatMap(({ ssrc, kind, source }) => {
    if (!room.mode.gateOf(leg, ssrc)?.pausedByApi) return [];
    if (room.description.mode === 'mixer') return kind;
    const stream = source && room.legs.get(source.leg)?.streams.find((each) => each.ssrc === source.ssrc);
    return stream ? nameOf(stream) : [];
  });
  return [...new Set([...paused, ...(carriedPauses.get(leg) ?? [])])];
}

export function carryPauses(leg: LegState, names: readonly string[]): void {
  if (names.length > 0) carriedPauses.set(leg, new Set([...(carriedPauses.get(leg) ?? []), ...names]));
}

/** Call this when a route has been given a source, before it sends a packet. */
export function routeStarted(route: { section: MediaSection; gate: PauseGate }, source: Source): void {
  const { section, gate } = route;
  const name = typeof source === 'string' ? source : nameOf(source);
  if (typeof source !== 'string') lastSources.set(section, { name, leg: new WeakRef(source.leg) });
  if (carriedPauses.get(section.leg)?.delete(name)) gate.request(true);
}

/** Finds the m-line that carried a source before the source's leg moved. */
export function formerSection(
  sections: readonly MediaSection[],
  stream: ReceiveStream,
): MediaSection | undefined {
  const name = nameOf(stream);
  return sections.find((section) => {
    const last = lastSources.get(section);
    return last?.name === name && last.leg.deref() !== stream.leg;
  });
}

/** A WebRTC leg's new connection has its sending m-lines of each kind in the same order as the old. */
function nameOf({ leg, section, kind, ssrc }: ReceiveStream): string {
  if (leg.description.kind !== 'webrtc') return `${leg.id} ${ssrc}`;
  const alike = leg.description.sections.filter((each) => each.receive && each.kind === kind);
  return `${leg.id} ${kind} ${alike.findIndex(({ mid }) => mid === section.mid)}`;
}
