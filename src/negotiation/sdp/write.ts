import { isIPv6 } from 'node:net';
import type { LocalPorts } from '../../transport/description.ts';
import { Memo } from '../memo.ts';
import {
  type Codec,
  DATA_FORMAT,
  type Extension,
  type Feedback,
  isLive,
  type LocalDescription,
  type LocalMedia,
  type Rejected,
  sends,
} from './model.ts';

/** The values that are the same throughout Weir's SDP for one leg. */
export interface Origin {
  sessionId: number;
  version: number;
  address: string;
  /** On a leg that has moved, the address that `o=` keeps (RFC 3264 §8). */
  firstAddress?: string;
  cname: string;
  /** What ICE candidates are made from. Without it there is one, on `address`. */
  candidates?: { addresses: string[]; tcpPort?: number };
  /** The SHA-256 fingerprint of Weir's certificate, on a leg with DTLS. */
  fingerprint?: string;
}

/** A line, or something falsy in place of one that does not apply. */
type Entry = string | false | undefined;

/** The first bit of an SSRC prefix, which tells the two directions apart. */
export const DIRECTION_BIT = 0x80_0000;

/** Type preferences (RFC 8445 §5.1.2.2). TCP ranks below every direct UDP path, and above a TURN relay. */
const PREFERENCE = { udp: 126, tcp: 90 };

export function formatSdp(
  description: LocalDescription,
  origin: Origin,
  ports: Record<string, LocalPorts>,
): string {
  const live = description.lines.filter(isLive);
  const address = formatAddress(origin.address);
  const ecnCheck = live.some((media) => media.ecn?.methods.includes('ice')) ? ' rtp+ecn' : '';
  const memo = new Memo<string>();
  const entries: Entry[] = [
    'v=0',
    `o=weir ${origin.sessionId} ${origin.version} ${formatAddress(origin.firstAddress ?? origin.address)}`,
    's=-',
    `c=${address}`,
    't=0 0',
    ...(live.some((media) => media.ice) ? ['a=ice-lite', `a=ice-options:ice2${ecnCheck}`] : []),
    ...description.bundles.map((mids) => `a=group:BUNDLE ${mids.join(' ')}`),
    description.mixedExtensions && 'a=extmap-allow-mixed',
    ...description.lines.map((line) =>
      join(isLive(line) ? mediaLines(line, origin, portsOf(ports, line.link), memo) : rejectedLines(line)),
    ),
  ];
  return `${join(entries)}\r\n`;
}

function join(entries: Entry[]): string {
  return entries.filter(Boolean).join('\r\n');
}

export function portsOf(ports: Record<string, LocalPorts>, link: string): LocalPorts {
  const found = ports[link];
  if (!found) throw new Error(`no ports were opened for ${link}`);
  return found;
}

function rejectedLines({ kind, protocol, format, mid }: Rejected): Entry[] {
  return [`m=${kind} 0 ${protocol} ${format}`, mid && `a=mid:${mid}`];
}

function mediaLines(media: LocalMedia, origin: Origin, ports: LocalPorts, memo: Memo<string>): Entry[] {
  if (media.opaque) {
    return [
      `m=${media.opaque.media} ${ports.port} ${media.protocol} ${media.opaque.formats}`,
      media.mid && `a=mid:${media.mid}`,
      media.direction !== 'sendrecv' && `a=${media.direction}`,
      ...media.opaque.attributes.map((text) => `a=${text}`),
    ];
  }
  if (media.sctp) {
    return [
      `m=application ${ports.port} ${media.protocol} ${DATA_FORMAT}`,
      media.mid && `a=mid:${media.mid}`,
      ...transportLines(media, origin, ports),
      `a=sctp-port:${media.sctp.port}`,
      `a=max-message-size:${media.sctp.maxMessageSize}`,
    ];
  }
  const linesOf = <Item>(list: Item[], write: (item: Item) => string): string =>
    memo.get(list, [], () => list.map(write).join('\r\n'));
  const { senders, receivers } = media.bandwidth;
  const formats = media.codecs.map((codec) => codec.payloadType).join(' ');
  return [
    `m=${media.kind} ${ports.port} ${media.protocol} ${formats}`,
    senders !== undefined && `b=RS:${senders}`,
    receivers !== undefined && `b=RR:${receivers}`,
    media.mid && `a=mid:${media.mid}`,
    `a=${media.direction}`,
    join(transportLines(media, origin, ports)),
    linesOf(media.extensions, extensionLine),
    linesOf(media.codecs, codecLines),
    media.ptime !== undefined && `a=ptime:${media.ptime}`,
    linesOf(media.feedback, feedbackLine),
    join(rtcpLines(media)),
    join(media.rids.map((rid) => `a=rid:${rid} recv`)),
    media.rids.length > 0 && `a=simulcast:recv ${media.rids.join(';')}`,
    sends(media.direction) && join(sourceLines(media, origin.cname)),
  ];
}

function transportLines(media: LocalMedia, origin: Origin, { port, rtcpPort }: LocalPorts): Entry[] {
  const { ice, shim, claim } = media;
  const dtls = media.setup ? [`a=fingerprint:sha-256 ${origin.fingerprint}`, `a=setup:${media.setup}`] : [];
  if (ice) {
    return [
      !media.sctp && 'a=rtcp-mux',
      `a=ice-ufrag:${ice.ufrag}`,
      `a=ice-pwd:${ice.password}`,
      ...dtls,
      ...candidateLines(origin, port),
      'a=end-of-candidates',
    ];
  }
  const ids = shim?.ids ? [...new Set([shim.ids.rtp, shim.ids.rtcp])].join('/') : 'NoN';
  return [
    rtcpPort !== port + 1 && `a=rtcp:${rtcpPort}`,
    media.rtcpMux && 'a=rtcp-mux',
    shim && `a=session-mux-id:${ids} policy=${shim.fixed ? 'fixed' : 'tentative'}`,
    claim && `a=ssrc-prefix: relay 0x${(claim.prefix ^ DIRECTION_BIT).toString(16).padStart(6, '0')}`,
    ...dtls,
    ...media.crypto.map(
      ({ tag, suite, spelling, key }) => `a=crypto:${tag} ${spelling ?? suite} inline:${key}`,
    ),
  ];
}

/** A UDP candidate for each address, and then a passive TCP one for each (RFC 6544 §4.5). */
function candidateLines({ address, candidates }: Origin, port: number): string[] {
  const { addresses = [address], tcpPort } = candidates ?? {};
  const priority = (protocol: keyof typeof PREFERENCE, index: number): number =>
    PREFERENCE[protocol] * 2 ** 24 + (0xffff - index) * 2 ** 8 + 255;
  const udp = addresses.map((each, index) => `udp ${priority('udp', index)} ${each} ${port} typ host`);
  const tcp = addresses.map(
    (each, index) => `tcp ${priority('tcp', index)} ${each} ${tcpPort} typ host tcptype passive`,
  );
  return [...udp, ...(tcpPort === undefined ? [] : tcp)].map(
    (line, index) => `a=candidate:${index + 1} 1 ${line}`,
  );
}

function extensionLine({ id, direction, uri, attributes }: Extension): string {
  return `a=extmap:${id}${direction ? `/${direction}` : ''} ${uri}${attributes ? ` ${attributes}` : ''}`;
}

function codecLines({ payloadType, name, clockRate, channels, fmtp }: Codec): string {
  const map = `a=rtpmap:${payloadType} ${name}/${clockRate}${channels > 1 ? `/${channels}` : ''}`;
  return fmtp ? `${map}\r\na=fmtp:${payloadType} ${fmtp}` : map;
}

function rtcpLines(media: LocalMedia): Entry[] {
  const { ecn } = media;
  return [
    media.minimumInterval !== undefined && `a=rtcp-fb:* trr-int ${media.minimumInterval}`,
    media.reducedSize && 'a=rtcp-rsize',
    media.extendedReports.length > 0 && `a=rtcp-xr:${media.extendedReports.join(' ')}`,
    ecn && `a=ecn-capable-rtp: ${ecn.methods.join(',')} mode=${ecn.mode}; ect=${ecn.ect}`,
  ];
}

function feedbackLine(feedback: Feedback): string {
  const line = `a=rtcp-fb:${feedback.target} ${feedback.token}`;
  if (feedback.token !== 'ccm pause') return line;
  return `${line}${feedback.nowait ? ' nowait' : ''}${feedback.config === 1 ? '' : ` config=${feedback.config}`}`;
}

function sourceLines(media: LocalMedia, cname: string): Entry[] {
  const { stream, kind } = media;
  const { ssrc, rtxSsrc } = announcedSource(media) ?? {};
  return [
    stream !== undefined && `a=msid:weir-${stream} weir-${stream}-${kind}`,
    rtxSsrc !== undefined && `a=ssrc-group:FID ${ssrc} ${rtxSsrc}`,
    ...[ssrc, rtxSsrc].map((each) => each !== undefined && `a=ssrc:${each} cname:${cname}`),
  ];
}

export function announcedSource(media: LocalMedia): { ssrc: number; rtxSsrc?: number } | undefined {
  if (!media.source || !sends(media.direction)) return undefined;
  const rtx = media.codecs.some((codec) => codec.name.toLowerCase() === 'rtx');
  return rtx ? media.source : { ssrc: media.source.ssrc };
}

function formatAddress(address: string): string {
  return `IN ${isIPv6(address) ? 'IP6' : 'IP4'} ${address}`;
}
