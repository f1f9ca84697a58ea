import { counter } from '../../base/meter.ts';

export const RED_PACKETS = counter('weir_red_packets_total', 'Audio packets with redundancy (RFC 2198).', {
  direction: ['in', 'out'],
});
