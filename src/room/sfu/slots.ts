import type { Leg } from '../../leg/leg.ts';
import type { Section } from '../../leg/section.ts';

/**
 * An empty one among `slots` for `source`'s track. A browser plays its nth audio and nth video
 * m-line in sync, so the best lies beside the same source, and the next best beside nobody.
 */
export function freeSlotFor(
  source: Leg,
  slots: readonly Section[],
  occupantOf: (slot: Section) => Leg | undefined,
): Section | undefined {
  const free = slots.filter((slot) => !occupantOf(slot));
  const [first] = free;
  if (!first) return undefined;
  const sending = first.session.leg.sections.filter(({ description }) => description.send);
  const alike = sending.filter(({ kind }) => kind === first.kind);
  const others = sending.filter(({ kind }) => kind !== first.kind);
  const neighbourOf = (slot: Section): Leg | undefined => {
    const twin = others[alike.indexOf(slot)];
    return twin && occupantOf(twin);
  };
  return (
    free.find((slot) => neighbourOf(slot) === source) ?? free.find((slot) => !neighbourOf(slot)) ?? first
  );
}
