import { isIPv6 } from 'node:net';
import { Refusal } from '../../../base/refusal.ts';
import { type Block, splitBlocks, words } from '../../../negotiation/sdp/lines.ts';
import { isLive, type RemoteDescription, type RemoteMedia, sends } from '../../../negotiation/sdp/model.ts';
import { readBlocks } from '../../../negotiation/sdp/read.ts';
import { isUnspecified } from '../../../negotiation/sdp/read-transport.ts';
import type { SdpOptions } from '../protocol/options.ts';

/**
 * One command negotiates two legs, so these are lower than the API's limits. A browser's offer fills a datagram
 * before it reaches them.
 */
const MAX_MEDIA_LINES = 64;
const MAX_FORMATS = 512;

/** A party's SDP, both as negotiation reads it and as the lines that it was written in. */
export interface PartySdp {
  text: string;
  description: RemoteDescription;
  session: Block;
  media: Block[];
}

/** Parses a party's SDP, and changes its description as the options that concern the sender ask. */
export function readPartySdp(text: string, options: SdpOptions): PartySdp {
  const { session, media } = splitBlocks(text);
  const formats = media.reduce((sum, { head }) => sum + words(head.value).length - 3, 0);
  if (media.length > MAX_MEDIA_LINES || formats > MAX_FORMATS) {
    throw new Refusal(
      'invalid',
      `The SDP has more than ${MAX_MEDIA_LINES} m-lines or ${MAX_FORMATS} formats.`,
    );
  }
  const description = readBlocks(session, media);
  const address = replacementAddress(options);
  for (const line of description.lines.filter(isLive)) {
    if (options.rejectIce) Object.assign(line, { ice: undefined, wantsIce: false });
    if (isZeroAddressHold(line)) line.direction = sends(line.direction) ? 'sendonly' : 'inactive';
    else if (address) replaceAddress(line, address);
    if (options.rejectRtcpMux && !(line.ice && line.fingerprints.length > 0)) line.rtcpMux = false;
    restrictKeying(line, options);
  }
  return { text, description, session, media };
}

/** The address that takes the place of the one in the sender's SDP, if the options ask for that. */
export function replacementAddress({
  mediaAddress,
  useSipSource,
  receivedFrom,
}: SdpOptions): string | undefined {
  if (mediaAddress || !useSipSource) return mediaAddress;
  if (!receivedFrom) throw new Refusal('invalid', 'SIP source address needs received from.');
  return receivedFrom;
}

/**
 * Whether the line asks for no media with the address 0.0.0.0 (RFC 3264 §8.4). Under ICE that is a
 * placeholder.
 */
export function isZeroAddressHold({ connection, ice }: RemoteMedia): boolean {
  return !ice && connection !== undefined && isUnspecified(words(connection.value)[2] ?? '');
}

/** Whether the m-line is for media over TCP, such as MSRP, which goes straight between the parties. */
export function isTcpLine({ head }: Block): boolean {
  return /^TCP\b/i.test(words(head.value)[2] ?? '');
}

/** Whether every m-line is disabled or over TCP. Such SDP is passed on as it is. */
export function needsNoRelay({ media }: PartySdp): boolean {
  return media.every((block) => isTcpLine(block) || words(block.head.value)[1] === '0');
}

export function allowsSuite({ onlySuites, barredSuites }: SdpOptions, suite: string): boolean {
  return onlySuites ? onlySuites.includes(suite) : !barredSuites?.includes(suite);
}

export function formatAddress(address: string): string {
  return `IN ${isIPv6(address) ? 'IP6' : 'IP4'} ${address}`;
}

function replaceAddress(line: RemoteMedia, address: string): void {
  line.connection = { ...(line.connection ?? line.line), value: formatAddress(address) };
  line.rtcp &&= { ...line.rtcp, value: words(line.rtcp.value)[0] ?? '' };
}

/**
 * Leaves out the keying that the options bar, if the sender offers another. The same flags describe the
 * recipient's side, so a browser's DTLS must stand when `DTLS=off` is meant for the phone that it calls.
 */
function restrictKeying(line: RemoteMedia, options: SdpOptions): void {
  const allowed = line.crypto.filter(({ suite }) => allowsSuite(options, suite));
  if (allowed.length > 0) line.crypto = allowed;
  if (line.crypto.length === 0 || line.fingerprints.length === 0) return;
  if (options.dtlsOff) line.fingerprints = [];
  else if (options.sdesOff) line.crypto = [];
}
