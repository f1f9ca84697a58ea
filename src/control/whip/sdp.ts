import { Refusal } from '../../base/refusal.ts';
import type { Narrowing, Negotiation } from '../../negotiation/index.ts';
import type { IceCredentials } from '../../transport/description.ts';

export type OneWay = NonNullable<Narrowing['oneWay']>;

/**
 * Refuses an offer unless all of it is usable, in one direction and one BUNDLE group. RFC 9725 allows no
 * partial success.
 */
export function checkOneWay({ leg, agreed }: Negotiation, direction: OneWay): void {
  const publishes = direction === 'sendonly';
  const wrong = leg.sections.find(({ receive, send }) => receive !== publishes || send === publishes);
  if (wrong)
    throw new Refusal('invalid', `The m-line with mid ${wrong.mid} must be ${direction} or sendrecv.`);
  if (leg.links.length > 1) throw new Refusal('invalid', 'Every m-line must be in one BUNDLE group.');
  for (const line of agreed?.lines ?? []) {
    if (publishes && 'rejected' in line && ['audio', 'video'].includes(line.kind)) {
      throw new Refusal('invalid', `An m-line cannot be used. ${line.rejected}`);
    }
  }
}

/**
 * Reads the ICE credentials of an SDP fragment (RFC 8840 §9). Weir is ICE-lite, so it ignores the candidates.
 */
export function readFragment(fragment: string): Partial<IceCredentials> {
  if (!/^\s*[am]\s*=/i.test(fragment)) throw new Refusal('invalid', 'The body is not an SDP fragment.');
  const value = (name: string): string | undefined => {
    const text = attribute(name).exec(fragment)?.[1]?.trim();
    if (text === undefined || /^[\w+/=-]{4,256}$/.test(text)) return text;
    throw new Refusal('invalid', `a=${name} must be 4 to 256 ICE characters.`);
  };
  return { ufrag: value('ice-ufrag'), password: value('ice-pwd') };
}

export function withCredentials(offer: string, { ufrag, password }: IceCredentials): string {
  return offer
    .replace(attribute('ice-ufrag', 'g'), `a=ice-ufrag:${ufrag}`)
    .replace(attribute('ice-pwd', 'g'), `a=ice-pwd:${password}`);
}

/**
 * Returns a pattern that matches an attribute's line and captures its value, in the spellings that
 * negotiation accepts.
 */
function attribute(name: string, flags = ''): RegExp {
  const blanks = '[ \t]*';
  return new RegExp(`^${blanks}a${blanks}=${blanks}${name}(?![\\w-])${blanks}:?(.*)$`, `im${flags}`);
}

/** Writes an SDP fragment with the ICE lines of an answer's first usable m-line. */
export function writeFragment(answer: string): string {
  const [session = '', ...media] = answer.split(/^(?=m=)/m);
  const lines = (session + (media.find((part) => part.includes('a=ice-ufrag:')) ?? '')).split('\r\n');
  const kept = lines.filter((line) => /^(m=|a=(ice-|group:|mid:|candidate:|end-of-candidates))/.test(line));
  return `${kept.join('\r\n')}\r\n`;
}
