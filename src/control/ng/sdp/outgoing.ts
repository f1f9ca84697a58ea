import type { Negotiation } from '../../../negotiation/index.ts';
import { type Block, type Line, words } from '../../../negotiation/sdp/lines.ts';
import { isLive, type LocalDescription } from '../../../negotiation/sdp/model.ts';
import { formatSdp } from '../../../negotiation/sdp/write.ts';
import type { LocalPorts } from '../../../transport/description.ts';
import type { SdpOptions } from '../protocol/options.ts';
import { formatAddress, isTcpLine, isZeroAddressHold, type PartySdp } from './party-sdp.ts';

/** The attribute by which `loop protect` recognises SDP that has been through Weir. */
const LOOP_ATTRIBUTE = 'weir';

/**
 * The lines that describe one leg's transport or formats. Weir writes its own, and passes none of these on.
 */
const OWNED = new Set(
  `v= o= c= k= ${LOOP_ATTRIBUTE} sendrecv sendonly recvonly inactive mid bundle-only rtpmap fmtp ptime extmap
  extmap-allow-mixed rid simulcast rtcp rtcp-mux rtcp-mux-only rtcp-rsize rtcp-fb rtcp-xr ecn-capable-rtp
  session-mux-id session-mxu-id ssrc-prefix crypto cryptex key-mgmt 3ge2ae zrtp-hash fingerprint setup connection
  tls-id identity candidate remote-candidates end-of-candidates altc source-filter sctp-port sctpmap
  max-message-size acap tcap pcfg acfg`.split(/\s+/),
);

/** The order of line types in the session part and in a media description (RFC 8866 §5). */
const ORDER = 'mvosiuepcbtrza';

export interface Outgoing {
  /** The SDP of the party that the offer or answer came from. */
  source: PartySdp;
  options: SdpOptions;
  /** Weir's offer or answer to the recipient, and the recipient's leg. */
  own: LocalDescription;
  leg: { negotiation: Negotiation; ports: Record<string, LocalPorts> };
  /** The SDP that the recipient was last given. */
  previous: string | undefined;
}

/**
 * Writes the SDP for the recipient: Weir's own description, with the source's lines that Weir does not own.
 */
export function writeOutgoing(outgoing: Outgoing): string {
  const { source, options, own, leg } = outgoing;
  const text = formatSdp(own, leg.negotiation.origin, leg.ports);
  const [ownSession = [], ...ownMedia] = text.split(/(?<=\n)(?=m=)/).map((part) => part.trim().split('\r\n'));
  const zero = `c=${formatAddress(leg.negotiation.origin.address.includes(':') ? '::' : '0.0.0.0')}`;
  const isZero = passesZeroAddress(outgoing);
  const session = merge(
    ownSession.map((line) => (isZero && line.startsWith('c=') ? zero : line)),
    source.session,
  );
  if (options.loopProtect) session.push(`a=${LOOP_ATTRIBUTE}:${leg.negotiation.origin.address}`);
  const media = ownMedia.flatMap((lines, index) => mediaLines(lines, index, outgoing));

  const [version, ownOrigin = '', name = '', ...rest] = session;
  const [, lastOrigin, lastName, ...lastRest] = outgoing.previous?.trim().split('\r\n') ?? [];
  const body = [(options.replace?.includes('session-name') && lastName) || name, ...rest, ...media].join(
    '\r\n',
  );
  const changed = body !== [lastName, ...lastRest].join('\r\n');
  return `${version}\r\n${origin(ownOrigin, lastOrigin, changed, outgoing)}\r\n${body}\r\n`;
}

/** Whether `sdp` was written under `loop protect` by the server that has these networks. */
export function hasLooped(sdp: string, networks: readonly { announce: string }[]): boolean {
  const lines = sdp.split(/\r?\n/);
  return networks.some(({ announce }) => lines.includes(`a=${LOOP_ATTRIBUTE}:${announce}`));
}

function mediaLines(lines: string[], index: number, { source, own, leg }: Outgoing): string[] {
  const block = source.media[index];
  if (!block) return lines;
  const line = own.lines[index];
  // Negotiation has passed on the attributes of an m-line that Weir does not understand.
  if (isLive(line))
    return line.opaque ? inOrder([...lines, ...block.all('b=').map(textOf)]) : merge(lines, block);
  return (leg.negotiation.leg.kind !== 'webrtc' && passTcpLine(block, source.session)) || lines;
}

/**
 * Whether the recipient is given the zero address, as the source was. Old phones know no other sign of hold.
 */
function passesZeroAddress({ source, options, leg }: Outgoing): boolean {
  if (leg.negotiation.leg.kind === 'webrtc' || options.replace?.includes('zero-address')) return false;
  return source.description.lines.filter(isLive).every(isZeroAddressHold);
}

/** Returns an m-line over TCP as it was written, with the address that applies to it. */
function passTcpLine(block: Block, session: Block): string[] | undefined {
  if (!isTcpLine(block)) return undefined;
  const inherited = block.has('c=') ? [] : session.all('c=');
  return inOrder([block.head, ...inherited, ...block.lines].map(textOf));
}

function merge(own: string[], block: Block): string[] {
  const passed = block.lines.filter((line) => !isOwned(line)).map(textOf);
  // These are the lines that Weir writes only for want of the source's.
  const replaced = ['s=', 't=', 'a=msid:'].filter((start) => passed.some((line) => line.startsWith(start)));
  return inOrder([...own.filter((line) => !replaced.some((start) => line.startsWith(start))), ...passed]);
}

function isOwned({ name, value }: Line): boolean {
  if (name === 'b=') return /^R[SR]\s*:/i.test(value);
  if (name === 'group') return /^BUNDLE\b/i.test(value);
  return (
    OWNED.has(name) || name.startsWith('ice-') || (name.endsWith('=') && !ORDER.includes(name.charAt(0)))
  );
}

/** Returns a line without the spaces and capitals that the parser forgives around its type letter. */
function textOf({ name, value, text }: Line): string {
  if (!name.endsWith('=')) return `a=${text.slice(text.indexOf('=') + 1).trimStart()}`;
  return name + (value || (name === 's=' ? '-' : ''));
}

function inOrder(lines: string[]): string[] {
  // A repeat time belongs to the time before it, so the two types keep their places among each other.
  const rank = (line: string): number => ORDER.indexOf(line.startsWith('r=') ? 't' : line.charAt(0));
  return lines.sort((a, b) => rank(a) - rank(b));
}

/**
 * Writes the `o=` line, which is the source's unless the options replace parts of it. Weir can change the SDP
 * while the source does not, so it raises the version whenever the rest has `changed` (RFC 3264 §8).
 */
function origin(
  own: string,
  last: string | undefined,
  changed: boolean,
  { source, options }: Outgoing,
): string {
  const { replace = [] } = options;
  const ownFields = words(own.slice(2));
  const written = words(source.session.first('o=')?.value ?? '');
  const fields = written.length === 6 && /^\d{1,32}$/.test(written[2] ?? '') ? written : ownFields;
  const lastFields = last === undefined ? undefined : words(last.slice(2));
  const keep = (index: number): void => {
    fields[index] = lastFields?.[index] ?? fields[index] ?? '';
  };
  if (replace.includes('origin')) fields.splice(3, 3, ...ownFields.slice(3));
  if (replace.includes('username')) keep(0);
  if (replace.includes('session-id')) keep(1);

  const ownsVersion = replace.includes('version') || replace.includes('increment');
  if (lastFields && (ownsVersion || lastFields[1] === fields[1])) {
    const least = BigInt(lastFields[2] ?? 0) + (changed || replace.includes('increment') ? 1n : 0n);
    if (ownsVersion || BigInt(fields[2] ?? 0) < least) fields[2] = String(least);
  }
  return `o=${fields.join(' ')}`;
}
