import { dropReasons } from '../../base/drops.ts';
import { counter, gauge } from '../../base/meter.ts';

export const LINKS = gauge('weir_cascade_links', 'Ends of links between the relays of a room.');

export const PACKETS = counter('weir_cascade_packets_total', 'RTP packets on links between relays.', {
  direction: ['in', 'out'],
});

export const DROP = dropReasons('cascade-unknown-flow');
