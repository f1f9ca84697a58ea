import { dropReasons } from '../base/drops.ts';

export const DROP = dropReasons(
  'unserved-stun',
  'unserved-zrtp',
  'unserved-dtls',
  'unserved-quic',
  'unknown-protocol',
  'unknown-source',
  'unknown-session-id',
  'forbidden-source',
  'ice-unauthenticated',
  'ice-replayed',
  'ice-address-taken',
  'malformed-dtls',
  'dtls-wrong-fingerprint',
  'dtls-application-data',
  'srtp-no-key',
  'srtp-unauthenticated',
  'srtp-replayed',
  'srtp-index-used',
  'srtp-too-many-ssrcs',
  'srtp-unreserved',
);

/** The drop reason for a datagram of a protocol that its port or transport does not serve. */
export const UNSERVED = {
  stun: DROP['unserved-stun'],
  zrtp: DROP['unserved-zrtp'],
  dtls: DROP['unserved-dtls'],
  quic: DROP['unserved-quic'],
  unknown: DROP['unknown-protocol'],
};
