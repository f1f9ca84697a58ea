import { Refusal } from '../../base/refusal.ts';
import type { NegotiationContext, Security } from '../context.ts';
import { takesTransportCc } from '../media/extensions.ts';
import type { OfferRequest } from '../request.ts';
import { isLive, type LocalDescription } from '../sdp/model.ts';
import { offeredSecurity, unavailable, usesDtls } from '../transport/security.ts';

/** These options decide the ports and the profile, so only a leg's first offer may choose them. */
const FIXED = ['feedback', 'rtcpMux', 'bundle', 'subsessions', 'shim'] as const;

/** The options of an offer request, with the defaults filled in. */
type Choices = Record<(typeof FIXED)[number] | 'ecn' | 'pause' | 'data', boolean> & { security: Security };

export type OfferOptions = Choices & { transportCc: boolean };

/**
 * Resolves the options of an offer from the request and Weir's `last` description. Throws if they conflict.
 */
export function offerOptions(
  request: OfferRequest,
  last: LocalDescription | undefined,
  current: Security,
  context: NegotiationContext,
): OfferOptions {
  const base = last ? optionsInUse(last, current) : firstOptions(request);
  const options = {
    ...base,
    security:
      base.security === 'webrtc' || request.security === 'webrtc'
        ? base.security
        : (request.security ?? base.security),
    ecn: request.ecn ?? base.ecn,
    pause: request.pause ?? base.pause,
    data: request.data ?? base.data,
  };
  const why = last ? 'cannot change once the leg exists' : 'conflicts with another field of the offer';
  if (request.security && request.security !== options.security) throw refuse('security', why);
  for (const field of FIXED)
    if ((request[field] ?? options[field]) !== options[field]) throw refuse(field, why);

  const missing = unavailable(options.security, context);
  if (missing) throw refuse('security', `is not available: ${missing}`);
  if (options.security === 'dtls' && (options.subsessions || options.shim)) {
    throw refuse('security', 'cannot be "dtls" with subsessions or the shim');
  }
  if (options.ecn && !context.native) throw refuse('ecn', 'needs the native addon, which is not loaded');
  if (options.data && options.security !== 'webrtc') throw refuse('data', 'needs security "webrtc"');
  if (request.pause && !options.feedback) throw refuse('pause', 'needs the feedback profile');
  if (request.ecn && !options.feedback) throw refuse('ecn', 'needs the feedback profile');
  if (options.subsessions && context.mode !== 'translator')
    throw refuse('subsessions', 'needs a translator room');
  return { ...options, transportCc: options.feedback && takesTransportCc(context.mode, options.security) };
}

function firstOptions(request: OfferRequest): Choices {
  const { security = 'plain' } = request;
  const webrtc = security === 'webrtc';
  const subsessions = !usesDtls(security) && request.subsessions === true;
  const shim = !usesDtls(security) && !subsessions && request.shim === true;
  const bundle = webrtc || subsessions || shim || request.bundle === true;
  const rtcpMux = bundle || request.rtcpMux !== false;
  const feedback = webrtc || request.feedback !== false;
  return { security, feedback, rtcpMux, bundle, subsessions, shim, ecn: false, pause: false, data: false };
}

function optionsInUse({ lines, bundles }: LocalDescription, current: Security): Choices {
  const live = lines.filter(isLive).filter(({ opaque }) => !opaque);
  return {
    security: live[0] ? offeredSecurity(live[0]) : current,
    feedback: live.some(({ protocol, sctp }) => sctp || protocol.endsWith('F')),
    rtcpMux: live.some(({ rtcpMux }) => rtcpMux),
    bundle: bundles.length > 0,
    subsessions: live.some(({ claim }) => claim),
    shim: live.some(({ shim }) => shim?.ids),
    data: live.some(({ sctp }) => sctp),
    ecn: live.some(({ ecn }) => ecn),
    pause: live.some(({ feedback }) => feedback.some(({ token }) => token === 'ccm pause')),
  };
}

function refuse(field: string, problem: string): Refusal {
  return new Refusal('invalid', `offer.${field} ${problem}`);
}
