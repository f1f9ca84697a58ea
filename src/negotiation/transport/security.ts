import { type Random, randomBits } from '../../base/random.ts';
import type { IceCredentials, SrtpSuite } from '../../transport/description.ts';
import type { NegotiationContext, Security } from '../context.ts';
import { aboutLine } from '../sdp/lines.ts';
import type { Crypto, LocalMedia, Media, RemoteMedia } from '../sdp/model.ts';
import { keyBytes, SUITES } from '../sdp/read-transport.ts';

export function randomBase64(random: Random, bytes: number): string {
  return Buffer.from(Array.from({ length: bytes }, () => randomBits(random, 8))).toString('base64');
}

export function newKey(random: Random, suite: SrtpSuite): string {
  return randomBase64(random, keyBytes(suite));
}

/** The lengths avoid base64 padding, which leaves exactly the characters that ICE allows (RFC 8839 §5.4). */
export function newIceCredentials(random: Random): IceCredentials {
  return { ufrag: randomBase64(random, 9), password: randomBase64(random, 18) };
}

/**
 * Returns how an m-line asks to be secured. `a=crypto` under RTP/AVP offers SRTP as an option (RFC 8643),
 * and is also how ffmpeg describes SRTP.
 */
export function securityOf(media: RemoteMedia, leg: Security | undefined, native: boolean): Security {
  if (media.sctp) return 'webrtc';
  const keyed = media.crypto.length > 0;
  if (!media.protocol.includes('SAVP')) return keyed && native && leg !== 'plain' ? 'sdes' : 'plain';
  if (media.protocol.startsWith('UDP/TLS')) return 'webrtc';
  return media.fingerprints.length > 0 && (media.ice || !keyed) && leg !== 'sdes' ? 'webrtc' : 'sdes';
}

/** How one of Weir's own m-lines is secured. */
export function offeredSecurity({ ice, crypto }: Media): Security {
  if (ice) return 'webrtc';
  return crypto.length > 0 ? 'sdes' : 'plain';
}

/**
 * Whether an answer may be secured in this way. It may decline keys that were offered under RTP/AVP (RFC
 * 8643 §3.2).
 */
export function answersSecurity(offered: Media, answer: Security): boolean {
  return (
    answer === offeredSecurity(offered) ||
    (answer === 'plain' && !offered.protocol.includes('SAVP') && !offered.ice)
  );
}

/** Returns why this server cannot secure a leg in this way, or undefined if it can. */
export function unavailable(security: Security, context: NegotiationContext): string | undefined {
  if (security !== 'plain' && !context.native) return 'SRTP needs the native addon, which is not loaded';
  if (security === 'webrtc' && !context.dtls) return 'WebRTC needs a DTLS certificate, and there is none';
  return undefined;
}

/** Returns why an m-line cannot be secured as it asks, quoting the SDP line at fault, or undefined. */
export function securityProblem(
  media: RemoteMedia,
  security: Security,
  context: NegotiationContext,
  offered: Media | undefined,
): string | undefined {
  const problem = unavailable(security, context) ?? (security === 'webrtc' && webRtcProblem(media, offered));
  if (problem) return aboutLine(media.line, problem);
  if (security !== 'sdes' || usableCrypto(media, offered).length > 0) return undefined;
  const missing = offered ? 'no a=crypto has the tag and suite of an offered one' : 'SRTP needs a=crypto';
  return media.cryptoProblem ?? aboutLine(media.line, missing);
}

function webRtcProblem(media: RemoteMedia, offered: Media | undefined): string | undefined {
  if (!media.ice) return 'DTLS is served only over ICE, which needs a=ice-ufrag and a=ice-pwd';
  if (media.iceLite) return 'Weir is ICE-lite, so its peer must be a full ICE agent';
  if (media.fingerprints.length === 0) return 'DTLS needs a=fingerprint with a SHA-1 or SHA-2 hash';
  if (!media.rtcpMux) return 'WebRTC needs a=rtcp-mux';
  if (media.setup === 'holdconn' || (offered && media.setup === 'actpass')) {
    return 'a=setup must be active or passive';
  }
  return undefined;
}

function usableCrypto({ crypto }: RemoteMedia, offered: Media | undefined): Crypto[] {
  if (!offered) return crypto;
  return crypto.filter(({ tag, suite }) =>
    offered.crypto.some((own) => own.tag === tag && own.suite === suite),
  );
}

/**
 * Chooses Weir's `a=crypto`. It keeps the suite and key in use if it can, so that a re-offer does not
 * disturb media.
 */
export function agreeCrypto(
  remote: RemoteMedia,
  before: LocalMedia | undefined,
  offered: Media | undefined,
  random: Random,
): Crypto[] {
  const usable = usableCrypto(remote, offered);
  const own = before?.crypto ?? [];
  const [chosen] = [...own.map(({ suite }) => suite), ...SUITES].flatMap(
    (suite) => usable.find((crypto) => crypto.suite === suite) ?? [],
  );
  if (!chosen) return [];
  return [
    { ...chosen, key: own.find(({ suite }) => suite === chosen.suite)?.key ?? newKey(random, chosen.suite) },
  ];
}

/**
 * Chooses Weir's DTLS role. If the peer leaves the choice open, Weir keeps its role, or else is passive:
 * the peer, as the full ICE agent, is the first to know that the path works.
 */
export function agreeSetup(
  remote: RemoteMedia,
  before: LocalMedia | undefined,
  isAnswer: boolean,
): Media['setup'] {
  // The defaults of RFC 4145 §4.1.
  const setup = remote.setup ?? (isAnswer ? 'passive' : 'active');
  if (setup === 'actpass') return before?.setup === 'active' ? 'active' : 'passive';
  return setup === 'active' ? 'passive' : 'active';
}
