import { Refusal } from '../../../base/refusal.ts';
import type { Negotiation, Security } from '../../../negotiation/context.ts';
import { isLive, isRtp, type LocalDescription } from '../../../negotiation/sdp/model.ts';
import { usesDtls } from '../../../negotiation/transport/security.ts';
import type { SdpOptions } from '../protocol/options.ts';

/** How media travels between Weir and one party. */
export interface Transport {
  security: Security;
  /** The profile of every RTP m-line. If it is absent, each keeps the one that it was offered with. */
  profile?: string;
}

/** For a leg that has no RTP m-line to go by, as during a fax. */
const USUAL_PROFILE = {
  plain: 'RTP/AVP',
  sdes: 'RTP/SAVP',
  dtls: 'UDP/TLS/RTP/SAVP',
  webrtc: 'UDP/TLS/RTP/SAVPF',
};

/**
 * Chooses the transport to offer to the recipient of an offer. Without options, a new recipient is offered
 * what the sender uses, and one that has answered before keeps what it agreed to.
 *
 * `sender` is the sender's negotiation with this offer taken, and `senderBefore` the one without it.
 */
export function chooseTransport(
  options: SdpOptions,
  sender: Negotiation,
  senderBefore: Negotiation | undefined,
  recipient: Negotiation | undefined,
  warnings: Set<string>,
): Transport {
  // If both parties had the same security, a change by one passes on to the other.
  const { kind } = sender.leg;
  const follows = senderBefore?.leg.kind === recipient?.leg.kind && senderBefore?.leg.kind !== kind;
  const model = recipient?.agreed && !follows ? recipient : sender;
  const profile = options.profile ?? profileOf(model.agreed) ?? USUAL_PROFILE[model.leg.kind];
  const ice = options.ice ?? model.leg.kind === 'webrtc';
  const security = chooseSecurity(profile, options, model.leg.kind, ice);

  if (security !== 'webrtc' && options.ice) warnings.add('ICE was not offered: Weir has it only with DTLS.');
  if (security === 'sdes') return { security, profile: profile.replace('UDP/TLS/', '') };
  return { security, profile: model === sender && !options.profile ? undefined : profile };
}

/**
 * Checks the options of an answer against what the offerer offered. An answer must keep the offer's profile
 * (RFC 3264 §6), so options that ask for another cannot be honoured.
 */
export function checkAnswerTransport(options: SdpOptions, offerer: Negotiation, warnings: Set<string>): void {
  const offered = profileOf(offerer.agreed);
  const { profile } = options;
  if (profile?.includes('SAVP') && offerer.leg.kind === 'plain') {
    throw new Refusal('invalid', `The offerer offered plain RTP, so it cannot be answered with ${profile}.`);
  }
  if (profile && offered && !offered.endsWith(profile)) {
    warnings.add(`The answer keeps the offerer's profile ${offered}, in place of ${profile}.`);
  }
  if (options.ice === false && offerer.agreed?.lines.some((line) => isLive(line) && line.ice)) {
    warnings.add('The answer keeps ICE, which the offerer needs.');
  }
}

/** An offer has one kind of keying. DTLS is chosen for what looks like a browser, and SDES for a phone. */
function chooseSecurity(profile: string, options: SdpOptions, usual: Security, ice: boolean): Security {
  const { dtlsOff, sdesOff } = options;
  if (!profile.includes('SAVP')) {
    const optional = options.optionalSrtp || (usual === 'sdes' && !options.profile);
    return optional && !sdesOff ? 'sdes' : 'plain';
  }
  if (dtlsOff && sdesOff) throw new Refusal('invalid', `${profile} needs DTLS or SDES, and both are off.`);
  if (dtlsOff) return 'sdes';
  const suggestsDtls = options.profile ? ice && profile.endsWith('F') : usesDtls(usual);
  if (!(sdesOff || suggestsDtls || profile.startsWith('UDP/TLS'))) return 'sdes';
  return ice ? 'webrtc' : 'dtls';
}

function profileOf(description: LocalDescription | undefined): string | undefined {
  return description?.lines.filter(isLive).find(isRtp)?.protocol;
}
