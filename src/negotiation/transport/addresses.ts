import { isIP } from 'node:net';
import { Refusal } from '../../base/refusal.ts';
import type { Negotiation, NegotiationContext } from '../context.ts';
import type { Origin } from '../sdp/write.ts';

/**
 * Chooses the addresses for a leg's next SDP, among those of its named interface or else the unnamed ones.
 * The leg keeps the address that it has, unless another is needed for its peer's address family.
 */
export function chooseAddresses(
  { settings, origin }: Negotiation,
  { address: fallback, reach, family }: NegotiationContext,
): Pick<Origin, 'address' | 'candidates'> {
  const networks: NonNullable<typeof reach>['networks'] = reach?.networks ?? [{ announce: fallback }];
  const addresses = [
    ...new Set(networks.filter(({ name }) => name === settings.interface).map(({ announce }) => announce)),
  ];
  const [first] = addresses;
  if (first === undefined) {
    const names = [...new Set(networks.flatMap(({ name }) => name ?? []))];
    const known = names.length > 0 ? `it has ${names.join(', ')}` : 'it has none (--interface)';
    throw new Refusal(
      'invalid',
      `the server has no interface ${JSON.stringify(settings.interface)}; ${known}`,
    );
  }
  const ofFamily = addresses.filter((address) => isIP(address) === family);
  const suitable = ofFamily.length > 0 ? ofFamily : addresses;
  const address = suitable.includes(origin.address) ? origin.address : (suitable[0] ?? first);
  return { address, candidates: { addresses, tcpPort: reach?.tcpPort } };
}

/** Puts each of the leg's transports on the network whose address its SDP names. */
export function withAddress(state: Negotiation, { reach }: NegotiationContext): Negotiation {
  if (!reach || reach.networks.length < 2) return state;
  const links = state.leg.links.map((link) => ({ ...link, address: state.origin.address }));
  return { ...state, leg: { ...state.leg, links } };
}

/** The address family of the first transport whose peer has signalled an address. */
export function familyOf(links: Negotiation['leg']['links']): 4 | 6 | undefined {
  const address = links.find(({ remote }) => remote)?.remote?.address;
  return address === undefined ? undefined : (isIP(address) as 4 | 6);
}
