import type { MediaKind } from '../../leg/description.ts';
import type { Leg } from '../../leg/leg.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import type { Ssrc } from '../../wire/numbers.ts';

/** A mixer sends a leg one stream of each kind, on the first m-line that will take it. */
export function sectionFor(leg: Leg, kind: MediaKind): MediaSection | undefined {
  if (leg.description.options.subscribe?.length === 0) return undefined;
  const section = leg.sections.find((each) => each.kind === kind && each.description.send);
  return section?.session.rtpTransport.ready ? section : undefined;
}

/** The SSRC that SDP announced for the section, or else a free one. Only a subsession can run out. */
export function claimSsrc({ session, description }: MediaSection): Ssrc {
  const ssrc = description.localSource?.ssrc ?? (session.claimAny(`mix ${description.mid}`) as Ssrc);
  session.claim(ssrc);
  return ssrc;
}

/** Whether a route still has the m-line and the SSRC that it should. */
export function isPlaced(
  route: { section: MediaSection; ssrc: Ssrc },
  section: MediaSection | undefined,
): boolean {
  return route.section === section && (section.description.localSource?.ssrc ?? route.ssrc) === route.ssrc;
}
