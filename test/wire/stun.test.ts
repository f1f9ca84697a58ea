import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { CE, ECT0, NOT_ECT } from '../../src/wire/datagram.ts';
import { parseStun, STUN_BINDING, STUN_ERROR, verifyStun, writeStun } from '../../src/wire/stun.ts';
import { hex } from '../support/packets.ts';
import { bytes, damaged, forAll, list, record, uint } from '../support/properties.ts';
import { dissect } from '../support/tshark.ts';

// The vectors of RFC 5769 §2.1 to §2.3.
const PASSWORD = 'VOkJxbRl1RmTxUk/WvJxBt';
const ID = 'b7e7a701 bc34d686 fa87dfae';
const REQUEST = hex(`00010058 2112a442 ${ID} 80220010 5354554e 20746573 7420636c 69656e74 00240004 6e0001ff
  80290008 932ff9b1 51263b36 00060009 6576746a 3a683676 59202020
  00080014 9aeaa70c bfd8cb56 781ef2b5 b2d3f249 c1b571a2 80280004 e57a3bcf`);
const IPV4_RESPONSE =
  hex(`0101003c 2112a442 ${ID} 8022000b 74657374 20766563 746f7220 00200008 0001a147 e112a643
  00080014 2b91f599 fd9e90c3 8c7489f9 2af9ba53 f06be7d7 80280004 c07d4c96`);
const IPV6_RESPONSE = hex(`01010048 2112a442 ${ID} 8022000b 74657374 20766563 746f7220
  00200014 0002a147 0113a9fa a5d3f179 bc25f4b5 bed2b9d9
  00080014 a382954e 4be67bf1 1784c97c 8292c275 bfe3ed41 80280004 c8fb0b4c`);
const IPV6 = hex('2001 0db8 1234 5678 0011 2233 4455 6677');

const binding = { method: STUN_BINDING, transactionId: hex(ID) };

/** `start` with `attributes` appended, and its length field made to match. */
function extended(start, attributes = '') {
  const message = Buffer.concat([start, hex(attributes)]);
  message.writeUInt16BE(message.length - 20, 2);
  return message;
}

const request = (attributes) => extended(REQUEST.subarray(0, 20), attributes);
const withoutFingerprint = (message) => extended(message.subarray(0, -8));

const message = fc.record(
  {
    class: fc.constantFrom('request', 'indication', 'success', 'error'),
    method: uint(12),
    transactionId: bytes(12, 12),
    username: fc.string({ unit: 'grapheme' }),
    priority: uint(32),
    useCandidate: fc.constant(true),
    iceControlling: fc.bigInt(0n, 2n ** 64n - 1n),
    iceControlled: fc.bigInt(0n, 2n ** 64n - 1n),
    mappedAddress: record({ ip: fc.oneof(bytes(4, 4), bytes(16, 16)), port: uint(16) }),
    error: record({ code: fc.integer({ min: 300, max: 699 }), reason: fc.string() }),
    unknownAttributes: list(uint(16), 1, 5),
    ecnCheck: fc.oneof(fc.constant({}), record({ echo: uint(2) })),
  },
  { requiredKeys: ['class', 'method', 'transactionId'], noNullPrototype: true },
);

describe('STUN', () => {
  it("reads and verifies RFC 5769's request and responses", () => {
    const parsed = [REQUEST, IPV4_RESPONSE, IPV6_RESPONSE].map(parseStun);
    expect(parsed).toMatchObject([
      {
        ...binding,
        class: 'request',
        username: 'evtj:h6vY',
        priority: 0x6e0001ff,
        iceControlled: 0x932ff9b151263b36n,
      },
      { ...binding, class: 'success', mappedAddress: { ip: Buffer.of(192, 0, 2, 1), port: 32853 } },
      { ...binding, class: 'success', mappedAddress: { ip: IPV6, port: 32853 } },
    ]);
    for (const each of parsed) {
      expect(each).toMatchObject({ fingerprinted: true, notUnderstood: [] });
      expect([verifyStun(each, PASSWORD), verifyStun(each, `${PASSWORD}x`)]).toEqual([true, false]);
    }
  });

  it('loses nothing in a round trip, even when the source is then overwritten', () => {
    forAll(fc.tuple(message, fc.string()), ([sent, password]) => {
      const datagram = writeStun(sent, password);
      const parsed = parseStun(datagram);
      datagram.fill(0xff);
      expect(parsed).toEqual({
        ...sent,
        fingerprinted: true,
        notUnderstood: [],
        integrity: expect.anything(),
      });
      expect(verifyStun(parsed, password)).toBe(true);
    });
  });

  it('does not take an unsigned message for a signed one', () => {
    expect(verifyStun(parseStun(writeStun({ ...binding, class: 'request' })), '')).toBe(false);
  });

  it('verifies no message with a changed bit', () => {
    const signed = withoutFingerprint(REQUEST);
    expect(verifyStun(parseStun(signed), PASSWORD)).toBe(true);
    for (let bit = 0; bit < 8 * signed.length; bit++) {
      const changed = Buffer.from(signed);
      changed[bit >> 3] ^= 1 << (bit & 7);
      const parsed = parseStun(changed);
      expect(parsed !== undefined && verifyStun(parsed, PASSWORD), `bit ${bit}`).toBe(false);
    }
  });

  it('ignores a USE-CANDIDATE added after the HMAC', () => {
    const parsed = parseStun(extended(withoutFingerprint(REQUEST), '00250000'));
    expect(verifyStun(parsed, PASSWORD)).toBe(true);
    expect(parsed.useCandidate).toBeUndefined();
  });

  it('keeps the first of a repeated attribute', () => {
    expect(parseStun(request('00240004 00000000 00240004 00000002')).priority).toBe(0);
  });

  it('lists each unknown comprehension-required attribute once, and no optional one', () => {
    expect(parseStun(request('7fff0000 c0570004 00010002 7fff0000')).notUnderstood).toEqual([0x7fff]);
  });

  it.each([
    ['a wrong fingerprint', Buffer.concat([REQUEST.subarray(0, -1), hex('00')])],
    ['a wrong cookie', hex(`00010000 2112a443 ${ID}`)],
    ['trailing bytes', Buffer.concat([request(''), hex('00250000')])],
    ['an attribute that overruns', request('00060008 61626364')],
    ['a short HMAC', request('00080004 00000000')],
    ['a short priority', request('00240002 00000000')],
    ['an IPv6 address of four bytes', request('00200008 0002a147 e112a643')],
  ])('refuses %s', (_, datagram) => {
    expect(parseStun(datagram)).toBeUndefined();
  });

  it('never throws at damaged input', () => {
    const valid = message.map((sent) => withoutFingerprint(writeStun(sent, PASSWORD)));
    const check = (datagram) => {
      const parsed = parseStun(datagram);
      if (parsed) expect(verifyStun(parsed, 'another password')).toBe(false);
    };
    forAll(fc.oneof(damaged(valid), bytes(0, 64)), check, 3000);
  });

  it.each([
    [{}, '802d000400000000'],
    [{ echo: NOT_ECT }, '802d000400000001'],
    [{ echo: ECT0 }, '802d000400000005'],
    [{ echo: CE }, '802d000400000007'],
  ])('lays out ECN-CHECK %o as RFC 6679 does', (ecnCheck, expected) => {
    expect(writeStun({ ...binding, class: 'success', ecnCheck }).toString('hex', 20, 28)).toBe(expected);
  });

  it('writes what tshark reads as the same values', async () => {
    const cases = [
      [
        {
          class: 'request',
          username: 'ab:cde',
          priority: 1845501695,
          useCandidate: true,
          iceControlling: 0x0102030405060708n,
        },
        {
          'stun.type': ['0x0001'],
          'stun.att.username': ['ab:cde'],
          'stun.att.priority': ['1845501695'],
          'stun.att.tie-breaker': ['0102030405060708'],
          'stun.att.crc32.status': ['1'],
        },
      ],
      [
        { class: 'success', mappedAddress: { ip: Buffer.of(192, 0, 2, 1), port: 32853 } },
        { 'stun.type': ['0x0101'], 'stun.att.ipv4': ['192.0.2.1'], 'stun.att.port': ['32853'] },
      ],
      [
        { class: 'success', mappedAddress: { ip: IPV6, port: 9 } },
        { 'stun.att.ipv6': ['2001:db8:1234:5678:11:2233:4455:6677'] },
      ],
      [
        { class: 'error', error: STUN_ERROR.unknownAttribute, unknownAttributes: [0x7fff] },
        {
          'stun.type': ['0x0111'],
          'stun.att.error.class': ['4'],
          'stun.att.error': ['20'],
          'stun.att.unknown': ['0x7fff'],
        },
      ],
      [{ class: 'indication' }, { 'stun.type': ['0x0011'] }],
    ];
    const expected = cases.map(([, fields]) => fields);
    const datagrams = cases.map(([sent]) => writeStun({ ...binding, ...sent }, PASSWORD));
    const { frames, problems } = await dissect(datagrams, {
      as: 'stun',
      fields: expected.flatMap(Object.keys),
    });
    expect(problems).toEqual([]);
    expect(frames).toMatchObject(expected);
  }, 60_000);
});
