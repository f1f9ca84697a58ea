import type { Leg } from '../../leg/leg.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import type { Track } from '../forwarding/track.ts';

/**
 * An empty one among `slots` for a track: the one that it had before a restart, if any. A browser plays its nth audio and nth video
 * m-line in sync, so the best lies beside the same source, and the next best beside nobody.
 */
export function freeSlotFor(
  { leg: source, name }: Track,
  slots: readonly MediaSection[],
  occupantOf: (slot: MediaSection) => Leg | undefined,
): MediaSection | undefined {
  const empty = slots.filter((slot) => !occupantOf(slot));
  const promisedTo = (to: string | undefined): MediaSection[] =>
    empty.filter(({ session, mid }) => session.continuity.promisedTo(mid) === to);
  const free = [promisedTo(name), promisedTo(undefined)].find(({ length }) => length > 0) ?? empty;
  const [first] = free;
  if (!first) return undefined;
  const sending = first.session.leg.sections.filter(({ description }) => description.send);
  const alike = sending.filter(({ kind }) => kind === first.kind);
  const others = sending.filter(({ kind }) => kind !== first.kind);
  const neighbourOf = (slot: MediaSection): Leg | undefined => {
    const twin = others[alike.indexOf(slot)];
    return twin && occupantOf(twin);
  };
  return (
    free.find((slot) => neighbourOf(slot) === source) ?? free.find((slot) => !neighbourOf(slot)) ?? first
  );
}
