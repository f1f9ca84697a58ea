import { isIP } from 'node:net';
import { Refusal } from '../../../base/refusal.ts';
import type { LegRecord } from '../../service/records.ts';
import { quote } from '../protocol/request.ts';
import type { Call } from './call.ts';

/** rtpengine's name for an interface that was given none. */
const UNNAMED = 'default';

/**
 * Returns the interfaces that an offer's `direction` names for its sender and for its recipient. Undefined is
 * the media address. They apply to new legs: a leg stays on the interface on which it was opened.
 */
export function chooseInterfaces({ request, settings }: Call): (string | undefined)[] {
  const known = settings.networks.flatMap(({ name }) => name ?? []);
  return (request.options.interfaces ?? []).slice(0, 2).map((name) => {
    if (known.includes(name)) return name;
    if (name === UNNAMED) return undefined;
    // With one network there is no wrong choice, and many scripts name interfaces whether or not there are
    // any.
    if (known.length > 0)
      throw new Refusal('invalid', `There is no interface ${quote(name)}, only ${known.join(', ')}.`);
    request.warnings.add(`There is no interface ${quote(name)}, so the media address is used.`);
    return undefined;
  });
}

/** Throws if `address family` asks for an address that the interface lacks. */
export function checkFamily({ request, settings }: Call, name: string | undefined): void {
  const { family } = request.options;
  if (!family || settings.networks.some((each) => each.name === name && isIP(each.announce) === family))
    return;
  throw new Refusal(
    'invalid',
    `${name ? `The interface ${quote(name)}` : 'Weir'} has no IPv${family} address.`,
  );
}

/**
 * Warns if an answer's `address family` is not that of the offerer's leg, which follows the offerer's own.
 */
export function checkAnswerFamily({ request }: Call, { negotiation }: LegRecord): void {
  const { family } = request.options;
  if (family && isIP(negotiation.origin.address) !== family) {
    request.warnings.add(`The answer has the offerer's address family, and not IP${family}.`);
  }
}
