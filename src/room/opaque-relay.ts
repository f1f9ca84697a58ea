import type { Leg } from '../leg/leg.ts';
import { subscribes } from './subscription.ts';

/**
 * Joins the legs' opaque m-lines, such as T.38, in pairs. Weir cannot mix or renumber what it does not
 * understand, so a flow is relayed only while exactly two legs have it. A leg that is wholly muted, or that
 * the other does not subscribe to, sends nothing.
 */
export function pairOpaqueFlows(legs: Iterable<Leg>): void {
  const ends = [...legs].flatMap((leg) => leg.opaqueFlows.map((flow) => ({ leg, flow })));
  for (const { leg, flow } of ends) {
    const [other, third] = ends.filter(
      (end) => end.leg !== leg && end.flow.description.flow === flow.description.flow,
    );
    const isOpen = other && !third && subscribes(other.leg, leg) && leg.description.options.mute !== true;
    flow.peer = isOpen ? other.flow : undefined;
  }
}
