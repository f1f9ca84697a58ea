import type { MediaSection } from '../../leg/media-section.ts';
import type { LegState } from '../../leg/state.ts';
import type { Track } from '../forwarding/track.ts';

/**
 * Chooses an empty slot for a track. A slot is an m-line that carries one stream at a time, as a browser's
 * does. The slot that the track had before a restart comes first. A browser synchronises its nth audio m-line
 * with its nth video m-line, so next comes a slot whose pair carries the same leg, and then one whose pair is
 * empty.
 */
export function freeSlotFor(
  { leg: source, name }: Track,
  slots: readonly MediaSection[],
  sections: readonly MediaSection[],
  occupantOf: (slot: MediaSection) => LegState | undefined,
): MediaSection | undefined {
  const empty = slots.filter((slot) => !occupantOf(slot));
  const restoredFor = (to: string | undefined): MediaSection[] =>
    empty.filter(({ session, mid }) => session.continuity.promisedTo(mid) === to);
  const free = [restoredFor(name), restoredFor(undefined)].find(({ length }) => length > 0) ?? empty;
  const [first] = free;
  if (!first) return undefined;
  const sending = sections.filter(({ description }) => description.send);
  const alike = sending.filter(({ kind }) => kind === first.kind);
  const others = sending.filter(({ kind }) => kind !== first.kind);
  const neighbourOf = (slot: MediaSection): LegState | undefined => {
    const paired = others[alike.indexOf(slot)];
    return paired && occupantOf(paired);
  };
  return (
    free.find((slot) => neighbourOf(slot) === source) ?? free.find((slot) => !neighbourOf(slot)) ?? first
  );
}
