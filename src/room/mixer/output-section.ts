import type { MediaKind } from '../../leg/description.ts';
import type { Leg } from '../../leg/leg.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import type { LegState } from '../../leg/state.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import { isOnHold } from '../subscription.ts';

/** The m-line on which a mixer sends `leg` its one stream of this kind: the first that can send. */
export function sectionFor(leg: Leg, kind: MediaKind): MediaSection | undefined {
  if (subscribesToNobody(leg)) return undefined;
  const section = leg.sections.find((each) => each.kind === kind && each.description.send);
  return section?.session.rtpTransport.ready ? section : undefined;
}

/** Whether the section is sent nothing for now. Its SSRC then says no BYE, and goes on afterwards. */
export function isSuspended(section: MediaSection): boolean {
  return isOnHold(section) || subscribesToNobody(section.leg);
}

function subscribesToNobody({ description }: LegState): boolean {
  return description.options.subscribe?.length === 0;
}

/**
 * Claims the SSRC that SDP announced for the section, or else a free one. Only a subsession can run out of
 * SSRCs.
 */
export function claimSsrc({ session, description }: MediaSection, clockRate?: number): Ssrc {
  const ssrc =
    description.localSource?.ssrc ??
    (session.localSsrcs.claimAny(`mix ${description.mid}`, clockRate) as Ssrc);
  session.localSsrcs.claim(ssrc);
  return ssrc;
}

/** Whether a route still uses `section`, with the SSRC that SDP announced for it, if any. */
export function isOnSection(
  route: { section: MediaSection; ssrc: Ssrc },
  section: MediaSection | undefined,
): boolean {
  return route.section === section && (section.description.localSource?.ssrc ?? route.ssrc) === route.ssrc;
}
