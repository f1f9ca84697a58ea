import { dropReasons } from '../../base/drops.ts';
import { counter, gauge } from '../../base/meter.ts';

export const TRUNKS = gauge('weir_cascade_links', 'Ends of trunks between the relays of a room.');

export const PACKETS = counter('weir_cascade_packets_total', 'RTP packets on trunks between relays.', {
  direction: ['in', 'out'],
});

export const DROP = dropReasons('cascade-unknown-flow');
