import { describe, expect, test } from 'vitest';
import { DestinationPolicy } from '../../src/transport/destinations.ts';

// The policy is pure: nothing here opens a socket.
const policy = ({ mediaAddress = '192.0.2.1', ...rules } = {}) =>
  new DestinationPolicy({
    networks: [{ address: mediaAddress, announce: mediaAddress }],
    ownAddresses: ['203.0.113.1'],
    ports: { first: 20000, last: 29999 },
    allow: [],
    deny: [],
    ...rules,
  });
const forbidden = (text) =>
  expect.objectContaining({ kind: 'forbidden', message: expect.stringContaining(text) });

describe('media cannot be aimed at', () => {
  test.each([
    ['224.0.0.1', 5004, 'multicast'],
    ['239.255.255.250', 5004, 'multicast'],
    ['255.255.255.255', 5004, 'broadcast'],
    ['169.254.7.7', 5004, 'link-local'],
    ['0.0.0.0', 5004, 'unspecified'],
    ['2001:db8::1', 5004, 'address family'],
    ['192.0.2.1', 20000, 'own media ports'],
    ['203.0.113.1', 29999, 'own media ports'],
    ['192.0.2.9', 0, 'ports run'],
    ['example.com', 5004, 'not an IP address'],
    ['0300.0.2.1', 5004, 'not an IP address'],
  ])('%s port %i', (address, port, rule) => {
    expect(() => policy().check(address, port)).toThrow(forbidden(rule));
  });

  test.each([
    ['FF02::1', 'multicast'],
    ['febf::1', 'link-local'],
    ['64:ff9b::a9fe:707', 'link-local'],
    ['fe80::1%lo', 'zone'],
    ['::', 'unspecified'],
    ['::ffff:224.0.0.1', 'IPv4-mapped'],
    ['0:0:0:0:0:FFFF:c000:0209', 'IPv4-mapped'],
    ['::192.0.2.9', 'IPv4-compatible'],
    ['192.0.2.9', 'address family'],
    ['2001:DB8:0::0001', 'own media ports'],
  ])('%s from IPv6', (address, rule) => {
    expect(() => policy({ mediaAddress: '2001:db8::1' }).check(address, 20000)).toThrow(forbidden(rule));
  });

  test('a wildcard server through any loopback address', () => {
    expect(policy({ mediaAddress: '0.0.0.0' }).permits('127.9.9.9', 20002)).toBe(false);
    expect(policy({ mediaAddress: '::' }).permits('::1', 20002)).toBe(false);
    expect(policy({ mediaAddress: '::' }).permits('::1', 5004)).toBe(true);
  });
});

test('the rule for own ports spares other ports and other hosts', () => {
  expect(policy().permits('192.0.2.1', 19999)).toBe(true);
  expect(policy().permits('192.0.2.1', 30000)).toBe(true);
  expect(policy().permits('192.0.2.2', 20000)).toBe(true);
});

test('an allow list admits nothing else, and loses to the deny list', () => {
  const lists = policy({ allow: ['10.0.0.0/8'], deny: ['10.1.0.0/17'] });
  expect(lists.permits('10.1.128.0', 5004)).toBe(true);
  expect(() => lists.check('10.1.127.255', 5004)).toThrow(forbidden('10.1.0.0/17'));
  expect(() => lists.check('11.0.0.1', 5004)).toThrow(forbidden('allow list'));
});

test('a broad allow block does not open multicast by accident', () => {
  expect(policy({ allow: ['0.0.0.0/0'] }).permits('239.1.1.1', 5004)).toBe(false);
  expect(policy({ allow: ['239.1.0.0/16'] }).permits('239.1.1.1', 5004)).toBe(true);
});

test.each(['10.0.0.0/33', '10.0.0/8', '10.0.0.0/', '', '::/129'])(
  'a bad block "%s" is not ignored',
  (text) => {
    expect(() => policy({ deny: [text] })).toThrow(expect.objectContaining({ kind: 'invalid' }));
  },
);
