import { isLive, type RemoteDescription } from '../../../negotiation/sdp/model.ts';
import { securityOf } from '../../../negotiation/transport/security.ts';
import type { LegChange } from '../../schemas.ts';
import type { Extras } from '../../service/legs.ts';
import type { LegRecord } from '../../service/records.ts';
import type { SdpOptions } from '../protocol/options.ts';
import { type PartySdp, replacementAddress } from '../sdp/party-sdp.ts';

export function isWebRtc(leg: LegRecord | undefined): boolean {
  return leg?.negotiation.leg.kind === 'webrtc';
}

/** Whether an offer needs a WebRTC leg. A party whose `leg` has DTLS without ICE goes on without it. */
export function offersWebRtc({ lines }: RemoteDescription, leg: LegRecord | undefined): boolean {
  const first = lines.filter(isLive).find(({ opaque }) => !opaque);
  if (!first) return isWebRtc(leg);
  return securityOf(first, leg?.negotiation.leg.kind === 'dtls' ? 'dtls' : undefined, true) === 'webrtc';
}

/**
 * The fields with which a party's leg takes the party's SDP, as `parsed`. Phones are taken to be behind NAT
 * and to use symmetric RTP (RFC 4961) unless the options say otherwise. Where the proxy vouches for the
 * party's address, no other host may latch. `leg` is undefined if the leg is yet to be opened.
 */
export function legRequest(
  { text }: PartySdp,
  parsed: RemoteDescription,
  options: SdpOptions,
  leg: LegRecord | undefined,
): LegChange & Extras {
  if (leg ? isWebRtc(leg) : offersWebRtc(parsed, undefined)) return { sdp: text, parsed };
  const { latch = 'nat' } = options;
  const { mediaHandover: roams = false } = options;
  const latchFrom = latch === 'nat' && !roams ? replacementAddress(options) : undefined;
  return { sdp: text, parsed, latch, latchFrom, roams };
}
