import { expect, it } from 'vitest';
import { classify } from '../../src/wire/demux.ts';
import { datagramOf } from '../support/packets.ts';

const kindOf = (...bytes) => classify(datagramOf(Buffer.from(bytes)));

/** Each byte value at which the answer changes, and the new answer. */
function boundaries(kindAt) {
  const kinds = Array.from({ length: 256 }, (_, byte) => [byte, kindAt(byte)]);
  return Object.fromEntries(kinds.filter(([byte, kind]) => kind !== kinds[byte - 1]?.[1]));
}

it('divides first bytes as RFC 9443 does', () => {
  expect(boundaries((byte) => kindOf(byte, 0))).toEqual({
    0: 'stun',
    4: 'unknown',
    16: 'zrtp',
    20: 'dtls',
    64: 'quic',
    128: 'rtp',
    192: 'quic',
  });
});

it('does not take a marked dynamic payload type for RTCP', () => {
  expect(boundaries((byte) => kindOf(0x80, byte))).toEqual({ 0: 'rtp', 192: 'rtcp', 224: 'rtp' });
});

it('does not look past a short datagram', () => {
  expect(kindOf()).toBe('unknown');
  const report = datagramOf(Buffer.of(0x80, 200));
  expect(classify({ ...report, end: report.start + 1 })).toBe('rtp');
});
