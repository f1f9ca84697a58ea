import { rooms, type Workload } from '../model.ts';

/** 200 two-way G.711 calls: 20,000 packets/s, nearly every one of them a wake-up. */
export default {
  mode: 'translator',
  port: 'own',
  rooms: rooms(200, ['sendrecv', 'sendrecv']),
  traffic: { bytes: 172, burst: 1, interval: 20 },
  target: 0.8,
} satisfies Workload;
