import { isIP } from 'node:net';
import type { Negotiation, NegotiationContext } from './context.ts';
import { type Crypto, isLive, type LocalDescription } from './sdp/model.ts';
import { chooseAddresses, withAddress } from './transport/addresses.ts';
import { newKey } from './transport/security.ts';

/**
 * Returns a plain or SDES leg's negotiation for another server: the same agreement at that server's address,
 * as a new offer that may be answered (RFC 3264 §8.3.1). Throws a `Refusal` if that server lacks the leg's
 * interface. RFC 4568 §7.1.4 asks for new SDES keys, but some phones ignore a key that changes within a call.
 * With `keepsKeys`, the caller must see to it that the two servers never use one SRTP index twice.
 */
export function relocate(state: Negotiation, context: NegotiationContext, keepsKeys = false): Negotiation {
  const keys = new Map<string, string>();
  const rekey = ({ key, suite }: Pick<Crypto, 'key' | 'suite'>): string => {
    if (!keys.has(key)) keys.set(key, keepsKeys ? key : newKey(context.random, suite));
    return keys.get(key) as string;
  };
  const rekeyLines = (description: LocalDescription | undefined): LocalDescription | undefined =>
    description && {
      ...description,
      lines: description.lines.map((line) =>
        isLive(line) ? { ...line, crypto: line.crypto.map((each) => ({ ...each, key: rekey(each) })) } : line,
      ),
    };
  const links = state.leg.links.map((transport) => ({
    ...transport,
    address: undefined,
    channels: transport.channels.map(({ sdes, ...channel }) => ({
      ...channel,
      sdes: sdes && { ...sdes, localKey: rekey({ key: sdes.localKey, suite: sdes.suite }) },
    })),
  }));
  const { origin } = state;
  const addresses = chooseAddresses(state, { ...context, family: isIP(origin.address) as 4 | 6 });
  const moved = {
    ...state,
    leg: { ...state.leg, links },
    origin: { ...origin, ...addresses, firstAddress: origin.firstAddress ?? origin.address },
    agreed: rekeyLines(state.agreed),
    pending: rekeyLines(state.pending),
  };
  return offerAgain(withAddress(moved, context), origin.version);
}

/** Makes Weir's present description an offer that may be answered, with a version above `version`. */
export function offerAgain(state: Negotiation, version: number): Negotiation {
  const answered = state.pending ? undefined : state.agreed;
  return { ...state, answered, digest: undefined, origin: { ...state.origin, version: version + 1 } };
}
