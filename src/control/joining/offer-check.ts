import type { OfferCheck } from '../service/legs.ts';
import type { JoinAuthorizer } from './authorizer.ts';
import type { Grant } from './tokens.ts';

/** Holds a negotiation to a grant. Without ICE, a guest could have Weir send to any address that it names. */
export function withinGrant(door: JoinAuthorizer, grant: Grant): OfferCheck {
  return ({ leg }) => {
    if (leg.kind !== 'webrtc' || leg.links.some(({ ice, remote }) => !ice || remote)) {
      throw door.deny('not-webrtc');
    }
    if (leg.sections.some(({ receive }) => receive)) door.require(grant, 'publish');
    if (leg.sections.some(({ send }) => send)) door.require(grant, 'watch');
  };
}
