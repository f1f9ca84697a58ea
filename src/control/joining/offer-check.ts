import type { OfferCheck } from '../service/legs.ts';
import type { JoinAuthorizer } from './authorizer.ts';
import type { Grant } from './tokens.ts';

/**
 * Refuses an offer that publishes or watches without the permission to. It also refuses any but WebRTC,
 * because without ICE a guest could make Weir send to any address that it names.
 */
export function withinGrant(authorizer: JoinAuthorizer, grant: Grant): OfferCheck {
  return ({ leg }) => {
    // The guest may have been banned since its token was checked.
    authorizer.refuseBanned(grant);
    if (leg.kind !== 'webrtc' || leg.links.some(({ ice, remote }) => !ice || remote)) {
      throw authorizer.deny('not-webrtc');
    }
    if (leg.sections.some(({ receive }) => receive)) authorizer.require(grant, 'publish');
    if (leg.sections.some(({ send }) => send)) authorizer.require(grant, 'watch');
  };
}
