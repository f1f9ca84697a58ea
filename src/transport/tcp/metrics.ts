import { dropReasons } from '../../base/drops.ts';
import { counter, gauge } from '../../base/meter.ts';

export const DROP = dropReasons('tcp-backlog');

export const CONNECTIONS = gauge(
  'weir_tcp_connections',
  'ICE connections over TCP that have passed a check.',
);

export const REFUSED = counter(
  'weir_tcp_refused_total',
  'TCP connections that Weir closed unserved, by cause.',
  {
    reason: ['too-many', 'timeout', 'malformed', 'unauthenticated'],
  },
);
