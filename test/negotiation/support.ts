import { expect } from 'vitest';
import { Refusal } from '../../src/base/refusal.ts';
import { negotiate, renegotiate, writeSdp } from '../../src/negotiation/index.ts';
import { seededRandom } from '../support/random.ts';

export const FINGERPRINT = Array(32).fill('AB').join(':');

let seed = 0;

export function context(overrides = {}) {
  return {
    mode: 'translator',
    address: '127.0.0.1',
    native: true,
    dtls: { certificate: 'certificate', privateKey: 'key', fingerprint: FINGERPRINT },
    random: seededRandom(++seed),
    others: [],
    ...overrides,
  };
}

/** The ports that a worker would open. */
export function portsFor(state) {
  return Object.fromEntries(
    state.leg.links.map((link) => {
      const port = link.port === 'shared' ? 20000 : 21000 + 2 * Number(link.id.split('-')[1]);
      return [link.id, { port, rtcpPort: link.rtcpMux || link.port === 'shared' ? port : port + 1 }];
    }),
  );
}

function freeze(value) {
  if (typeof value === 'object' && value !== null) Object.values(Object.freeze(value)).forEach(freeze);
  return value;
}

/** Every step starts from a stored and frozen state, so each test also shows that it can be. */
function outcome(fresh, overrides) {
  const state = freeze(JSON.parse(JSON.stringify(fresh)));
  const sdp = writeSdp(state, portsFor(state));
  return {
    state,
    sdp,
    ...state.leg,
    lines: sdp.split('\r\n'),
    media: sdp.split(/^(?=m=)/m).slice(1),
    patch: (request, more = {}) =>
      outcome(renegotiate(state, request, context({ ...overrides, ...more })), overrides),
  };
}

export function open(request, overrides = {}) {
  return outcome(
    negotiate(typeof request === 'string' ? { sdp: request } : request, context(overrides)),
    overrides,
  );
}

/** A description whose first five lines are the usual ones. */
export function sdp(...lines) {
  return `${['v=0', 'o=- 1 1 IN IP4 127.0.0.1', 's=-', 'c=IN IP4 127.0.0.2', 't=0 0', ...lines.flat()].join('\r\n')}\r\n`;
}

export function refusal(action) {
  try {
    action();
  } catch (error) {
    expect(error).toBeInstanceOf(Refusal);
    return `${error.kind}: ${error.message}`;
  }
  throw new Error('nothing was refused');
}

export const codecsOf = (section) => section.formats.map((format) => `${format.payloadType} ${format.codec}`);
