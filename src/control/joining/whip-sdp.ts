import { Refusal } from '../../base/refusal.ts';
import type { Negotiation } from '../../negotiation/index.ts';
import type { IceCredentials } from '../../transport/description.ts';

export type OneWay = 'sendonly' | 'recvonly';

/** Narrows `sendrecv`, written or implied, so that the answer is one-way (RFC 9725 §4.2). */
export function narrowOffer(sdp: string, direction: OneWay): string {
  return sdp
    .split(/^(?=m=)/m)
    .map((part) => {
      if (/^a=(sendonly|recvonly|inactive)\s*$/m.test(part)) return part;
      if (/^a=sendrecv\s*$/m.test(part)) return part.replace(/^a=sendrecv/m, `a=${direction}`);
      return part.startsWith('v=') ? `${part.trimEnd()}\r\na=${direction}\r\n` : part;
    })
    .join('');
}

/** Refuses what would be only a partial success (RFC 9725 §4.4.3). */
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

/** The credentials in a fragment (RFC 8840 §9). Its candidates are of no use to a lite agent. */
export function readFragment(fragment: string): Partial<IceCredentials> {
  if (!/^\s*[am]=/.test(fragment)) throw new Refusal('invalid', 'The body is not an SDP fragment.');
  const value = (name: string): string | undefined => {
    const text = new RegExp(`^a=${name}:(.*)$`, 'm').exec(fragment)?.[1]?.trim();
    if (text === undefined || /^[\w+/=-]{4,256}$/.test(text)) return text;
    throw new Refusal('invalid', `a=${name} must be 4 to 256 ICE characters.`);
  };
  return { ufrag: value('ice-ufrag'), password: value('ice-pwd') };
}

export function withCredentials(offer: string, { ufrag, password }: IceCredentials): string {
  return offer
    .replace(/^a=ice-ufrag:.*$/gm, `a=ice-ufrag:${ufrag}`)
    .replace(/^a=ice-pwd:.*$/gm, `a=ice-pwd:${password}`);
}

/** The ICE lines of an answer's first usable m-line (RFC 9725 §4.3.3). */
export function writeFragment(answer: string): string {
  const [session = '', ...media] = answer.split(/^(?=m=)/m);
  const lines = (session + (media.find((part) => part.includes('a=ice-ufrag:')) ?? '')).split('\r\n');
  const kept = lines.filter((line) => /^(m=|a=(ice-|group:|mid:|candidate:|end-of-candidates))/.test(line));
  return `${kept.join('\r\n')}\r\n`;
}
