import { Refusal } from '../../base/refusal.ts';
import { type Block, words } from './lines.ts';
import { bareMedia, type RemoteMedia } from './model.ts';
import { readDirection } from './read-media.ts';
import { readDestination } from './read-transport.ts';

/**
 * Protocols on UDP other than SRTP and SCTP, such as those of T.38 (RFC 3362, RFC 7345) and BFCP (RFC 8856).
 */
const OTHER_UDP = /^(UDPTL|UDP(?!\/TLS\/RTP\/|\/DTLS\/SCTP)(\/[\w/-]{1,32})?)$/i;
/** RTP is opaque if its media is neither audio nor video, as with real-time text (RFC 4103). */
const PLAIN_RTP = /^RTP\/AVPF?$/i;
/** These attributes are about the hop between the peer and Weir, and are not passed on. */
const PER_HOP =
  /^(mid|rtcp|rtcp-mux(-only)?|bundle-only|ice-.*|candidate|(end-of|remote)-candidates|crypto|send(recv|only)|recvonly|inactive)$/;
const MAX_ATTRIBUTES = 64;
const MAX_LENGTH = 256;

/**
 * Reads an m-line on UDP that Weir does not understand. Returns why it cannot be relayed, if it cannot, and
 * undefined for any other m-line.
 */
export function readOpaque(
  block: Block,
  session: Block,
  port: number,
  mid: string | undefined,
): RemoteMedia | string | undefined {
  const [type = '', , protocol = '', ...rest] = words(block.head.value);
  const media = type.toLowerCase();
  if (!OTHER_UDP.test(protocol) && !(PLAIN_RTP.test(protocol) && !/^(audio|video)$/.test(media)))
    return undefined;
  const formats = rest.join(' ');
  const attributes = block.lines
    .filter(({ name }) => !name.endsWith('=') && !PER_HOP.test(name))
    .map(({ text }) => text.slice(text.indexOf('=') + 1).trim());
  const isRepeatable = (text: string) => text.length <= MAX_LENGTH && /^[ -~]+$/.test(text);
  if (attributes.length > MAX_ATTRIBUTES || ![media, formats, ...attributes].every(isRepeatable)) {
    return `it needs a format, and may have ${MAX_ATTRIBUTES} attributes of ${MAX_LENGTH} printable ASCII characters`;
  }
  const line: RemoteMedia = {
    ...bareMedia('opaque', protocol, []),
    line: block.head,
    mid,
    port,
    connection: block.first('c=') ?? session.first('c='),
    rtcp: block.first('rtcp'),
    direction: readDirection(block) ?? readDirection(session) ?? 'sendrecv',
    opaque: { media, formats, attributes },
    sources: [],
    fingerprints: [],
    wantsIce: false,
    iceLite: false,
  };
  try {
    readDestination(line, !PLAIN_RTP.test(protocol));
  } catch (error) {
    // A bad address here must not cost the call its audio.
    if (error instanceof Refusal) return 'its address or port is not usable';
    throw error;
  }
  return line;
}
