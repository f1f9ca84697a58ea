import { expect, test } from 'vitest';
import { Address } from '../../../src/transport/udp/address.ts';

test.each([
  ['255.0.2.128', '255.0.2.128:5'],
  ['::ffff:192.0.2.1', '192.0.2.1:5'],
  ['::', '[::]:5'],
  ['fe80::1%lo', '[fe80::1]:5'],
  // RFC 5952 §4.2.2, §4.2.3 and §4.3.
  ['2001:db8:0:1:1:1:1:1', '[2001:db8:0:1:1:1:1:1]:5'],
  ['2001:0DB8:0:0:1:0:0:1', '[2001:db8::1:0:0:1]:5'],
])('%s is written %s', (ip, text) => {
  const address = Address.parse(ip, 5);
  expect(`${address}`).toBe(text);
  expect(Address.fromBytes(address.toBytes(), 5).equals(address)).toBe(true);
});

test.each(['localhost', '1.2.3', '256.0.0.1', ''])('%j is not taken for an address', (ip) => {
  expect(() => Address.parse(ip, 5)).toThrow('is not an IP address');
});

test('a difference in any word or in the port tells addresses apart', () => {
  const all = ['::', '1::', '0:0:1::', '::1:0:0', '::1'].flatMap((ip) =>
    [5, 6].map((port) => Address.parse(ip, port)),
  );
  for (const a of all) for (const b of all) expect(a.equals(b.clone())).toBe(a === b);
  expect(new Set(all.map(({ hash }) => hash)).size).toBe(all.length);
});
