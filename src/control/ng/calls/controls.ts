import { Refusal } from '../../../base/refusal.ts';
import type { Call } from './call.ts';
import { type Party, withTag } from './party.ts';

/**
 * Stops or restarts the media that one party sends, or that all do if the request names none. A block of one
 * party and a block of the call are lifted separately, unless the request has the flag `all`.
 */
export async function setBlocked(call: Call, isBlocked: boolean): Promise<undefined> {
  const { all } = call.request;
  const named = all ? undefined : namedParty(call);
  const change = named
    ? { party: isBlocked }
    : { call: isBlocked, ...(all && !isBlocked && { party: false }) };
  for (const party of named ? [named] : call.existing()) {
    await call.amend(party, { blocked: { ...party.signalling.blocked, ...change } });
  }
}

/** Finds the party that a request names by its label, its address or its From tag, if it names one. */
function namedParty(call: Call): Party | undefined {
  const parties = call.existing();
  const { options, address, fromTag } = call.request;
  if ((options.label ?? address ?? fromTag) === undefined) return undefined;
  const isNamed = ({ signalling, negotiation }: Party): boolean =>
    options.label === undefined
      ? negotiation.leg.links.some(({ remote }) => remote?.address === address)
      : signalling.label === options.label;
  const party = (options.label ?? address) === undefined ? withTag(parties, fromTag) : parties.find(isNamed);
  if (!party) throw new Refusal('not-found', 'The call has no party with that label, address or tag.');
  return party;
}
