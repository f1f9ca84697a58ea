import type { Datagram } from './datagram.ts';

export const DATAGRAM_KINDS = ['stun', 'zrtp', 'dtls', 'quic', 'rtp', 'rtcp', 'unknown'] as const;
export type DatagramKind = (typeof DATAGRAM_KINDS)[number];

/**
 * Tells which of the protocols that share a port a datagram belongs to, by its first byte (RFC 9443 §3).
 * First bytes 64 to 79 mean a TURN channel only for a TURN client. Weir is not one, so it takes them as QUIC.
 */
export function classify({ memory, start, end }: Datagram): DatagramKind {
  if (end <= start) return 'unknown';
  const first = memory.view.getUint8(start);
  if (first >> 6 === 2)
    return end - start > 1 && isRtcpType(memory.view.getUint8(start + 1)) ? 'rtcp' : 'rtp';
  if (first >= 64) return 'quic';
  if (first >= 20) return 'dtls';
  if (first >= 16) return 'zrtp';
  return first <= 3 ? 'stun' : 'unknown';
}

/** Whether a packet's second byte is an RTCP packet type, not a marker and payload type (RFC 5761 §4). */
export function isRtcpType(secondByte: number): boolean {
  return secondByte >= 192 && secondByte <= 223;
}
