import { type Random, randomBits } from '../../base/random.ts';
import type { IceCredentials, SrtpSuite } from '../../transport/description.ts';
import { masterBytes } from '../../transport/srtp/suites.ts';
import type { NegotiationContext, Security } from '../context.ts';
import { aboutLine } from '../sdp/lines.ts';
import type { Crypto, LocalMedia, Media, RemoteMedia } from '../sdp/model.ts';
import { SUITES } from '../sdp/read-crypto.ts';

export function randomBase64(random: Random, bytes: number): string {
  return Buffer.from(Array.from({ length: bytes }, () => randomBits(random, 8))).toString('base64');
}

export function newKey(random: Random, suite: SrtpSuite): string {
  return randomBase64(random, masterBytes(suite));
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
  // An answer may leave ICE out (RFC 8839 §4.2.5), so a DTLS leg stays one.
  const dtls = leg === 'webrtc' || (media.wantsIce && leg !== 'dtls') ? 'webrtc' : 'dtls';
  if (media.protocol.startsWith('UDP/TLS')) return dtls;
  const prefersKeys = keyed && (leg === 'sdes' || (!media.ice && leg !== 'dtls'));
  return media.fingerprints.length > 0 && !prefersKeys ? dtls : 'sdes';
}

export function usesDtls(security: Security): boolean {
  return security === 'webrtc' || security === 'dtls';
}

/** How one of Weir's own m-lines is secured. */
export function offeredSecurity({ ice, setup, crypto }: Media): Security {
  if (ice) return 'webrtc';
  if (setup) return 'dtls';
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
  if (usesDtls(security) && !context.dtls) return 'DTLS needs a certificate, and there is none';
  return undefined;
}

/** Returns why an m-line cannot be secured as it asks, quoting the SDP line at fault, or undefined. */
export function securityProblem(
  media: RemoteMedia,
  security: Security,
  context: NegotiationContext,
  offered: Media | undefined,
): string | undefined {
  const problem =
    unavailable(security, context) ??
    (security === 'webrtc' ? webRtcProblem(media) : undefined) ??
    (usesDtls(security) && dtlsProblem(media, offered));
  if (problem) return aboutLine(media.line, problem);
  if (security !== 'sdes' || usableCrypto(media, offered).length > 0) return undefined;
  const missing = offered ? 'no a=crypto has the tag and suite of an offered one' : 'SRTP needs a=crypto';
  return media.cryptoProblem ?? aboutLine(media.line, missing);
}

function webRtcProblem(media: RemoteMedia): string | undefined {
  if (!media.ice) return 'WebRTC needs a=ice-ufrag and a=ice-pwd';
  if (media.iceLite) return 'Weir is ICE-lite, so its peer must be a full ICE agent';
  return media.rtcpMux ? undefined : 'WebRTC needs a=rtcp-mux';
}

function dtlsProblem(media: RemoteMedia, offered: Media | undefined): string | undefined {
  if (media.fingerprints.length === 0) return 'DTLS needs a=fingerprint with a SHA-1 or SHA-2 hash';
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
  // Each direction has its own keys and MKIs (RFC 4568 §6.1), and Weir's one key needs no MKI.
  const { mkiKeys: _, ...line } = chosen;
  return [{ ...line, key: own.find(({ suite }) => suite === line.suite)?.key ?? newKey(random, line.suite) }];
}

/**
 * Chooses Weir's DTLS role. If the peer leaves the choice open, Weir keeps its role, or else is passive:
 * the peer is the first to know that the path works, and its ClientHello opens any NAT on the way.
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
