import { isLive, type RemoteDescription } from '../../../negotiation/sdp/model.ts';
import type { LegChange } from '../../schemas.ts';
import type { Extras } from '../../service/legs.ts';
import type { SdpOptions } from '../protocol/options.ts';
import { type PartySdp, replacementAddress } from '../sdp/party-sdp.ts';

/**
 * The fields with which a party's leg takes the party's SDP, as `parsed`. Phones are taken to be behind NAT and
 * to use symmetric RTP (RFC 4961) unless the options say otherwise. Where the proxy vouches for the party's
 * address, no other host may latch.
 */
export function legRequest(
  { text }: PartySdp,
  parsed: RemoteDescription,
  options: SdpOptions,
): LegChange & Extras {
  const usesIce = parsed.lines.some((line) => isLive(line) && line.ice && line.fingerprints.length > 0);
  if (usesIce) return { sdp: text, parsed };
  const { latch = 'nat' } = options;
  return { sdp: text, parsed, latch, latchFrom: latch === 'nat' ? replacementAddress(options) : undefined };
}
