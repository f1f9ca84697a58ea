import { Refusal } from '../base/refusal.ts';
import type { NegotiationContext, Security } from './context.ts';
import { takesTransportCc } from './extensions.ts';
import type { OfferRequest } from './request.ts';
import { isLive, type LocalDescription } from './sdp/model.ts';
import { unavailable } from './security.ts';

/** These shape the transport, so only a leg's first offer chooses them. */
const FIXED = ['feedback', 'rtcpMux', 'bundle', 'subsessions', 'shim'] as const;

/** The choices of an offer, with the defaults filled in. */
type Choices = Record<(typeof FIXED)[number] | 'ecn' | 'pause' | 'data', boolean> & { security: Security };

export type Traits = Choices & { transportCc: boolean };

export function traitsOf(
  request: OfferRequest,
  last: LocalDescription | undefined,
  context: NegotiationContext,
): Traits {
  const base = last ? traitsInUse(last) : firstTraits(request);
  const traits = {
    ...base,
    ecn: request.ecn ?? base.ecn,
    pause: request.pause ?? base.pause,
    data: request.data ?? base.data,
  };
  const why = last ? 'cannot change once the leg exists' : 'conflicts with another field of the offer';
  if (request.security && request.security !== traits.security) throw refuse('security', why);
  for (const field of FIXED)
    if ((request[field] ?? traits[field]) !== traits[field]) throw refuse(field, why);

  const missing = unavailable(traits.security, context);
  if (missing) throw refuse('security', `is not available: ${missing}`);
  if (traits.ecn && !context.native) throw refuse('ecn', 'needs the native addon, which is not loaded');
  if (traits.data && traits.security !== 'webrtc') throw refuse('data', 'needs security "webrtc"');
  if (request.pause && !traits.feedback) throw refuse('pause', 'needs the feedback profile');
  if (request.ecn && !traits.feedback) throw refuse('ecn', 'needs the feedback profile');
  if (traits.subsessions && context.mode !== 'translator')
    throw refuse('subsessions', 'needs a translator room');
  return { ...traits, transportCc: traits.feedback && takesTransportCc(context.mode, traits.security) };
}

function firstTraits(request: OfferRequest): Choices {
  const { security = 'plain' } = request;
  const webrtc = security === 'webrtc';
  const subsessions = !webrtc && request.subsessions === true;
  const shim = !webrtc && !subsessions && request.shim === true;
  const bundle = webrtc || subsessions || shim || request.bundle === true;
  const rtcpMux = bundle || request.rtcpMux !== false;
  const feedback = webrtc || request.feedback !== false;
  return { security, feedback, rtcpMux, bundle, subsessions, shim, ecn: false, pause: false, data: false };
}

function traitsInUse({ lines, bundles }: LocalDescription): Choices {
  const live = lines.filter(isLive);
  const keyed = live.some(({ crypto }) => crypto.length > 0);
  return {
    security: live.some(({ ice }) => ice) ? 'webrtc' : keyed ? 'sdes' : 'plain',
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
