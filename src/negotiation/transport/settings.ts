import { isIP } from 'node:net';
import { Refusal } from '../../base/refusal.ts';
import type { Negotiation, TransportSettings } from '../context.ts';
import type { RenegotiationRequest } from '../request.ts';

export function updateSettings(
  settings: TransportSettings,
  request: RenegotiationRequest & { roams?: boolean; parsed?: object },
): TransportSettings {
  const latch = request.latch ?? settings.latch;
  if (request.latchFrom !== undefined && !isBlock(request.latchFrom)) {
    throw new Refusal('invalid', 'latchFrom must be an IP address or a CIDR block');
  }
  return {
    ...settings,
    latch,
    // A caller that prepares the description states its whole policy each time.
    latchFrom: request.latchFrom ?? (request.parsed ? undefined : settings.latchFrom),
    ...(request.roams !== undefined && { roams: request.roams }),
  };
}

function isBlock(text: string): boolean {
  const [, address = '', bits = '0'] = /^([\da-f:.]+)(?:\/(\d{1,3}))?$/i.exec(text) ?? [];
  const family = isIP(address);
  return family !== 0 && Number(bits) <= (family === 4 ? 32 : 128);
}

/** Sets the latching policy of every transport without ICE. A `codecs` leg with no address must use `nat`. */
export function applySettings(state: Negotiation, request: RenegotiationRequest): Negotiation {
  const { settings, direct, leg } = state;
  const unaddressed = direct !== undefined && direct.request.remote === undefined;
  const latch = settings.latch ?? (unaddressed ? 'nat' : 'port');
  if (leg.kind === 'webrtc') {
    if (request.latch === undefined && request.latchFrom === undefined) return state;
    throw new Refusal(
      'invalid',
      'latch and latchFrom do not apply to a WebRTC leg, whose address ICE proves',
    );
  }
  if (request.latchFrom !== undefined && latch !== 'nat')
    throw new Refusal('invalid', 'latchFrom needs latch "nat"');
  if (unaddressed && latch !== 'nat') throw new Refusal('invalid', `latch "${latch}" needs remote`);
  if (unaddressed && settings.port === 'shared') {
    throw new Refusal('invalid', 'port "shared" needs remote, by which the leg is recognised');
  }
  const latchFrom = latch === 'nat' ? settings.latchFrom : undefined;
  return {
    ...state,
    leg: {
      ...leg,
      links: leg.links.map((each) => ({
        ...each,
        latch,
        latchFrom,
        ...(settings.roams !== undefined && { roams: settings.roams }),
      })),
    },
  };
}
