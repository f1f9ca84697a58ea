import { rooms, type Workload } from '../model.ts';

/** Ten video-like sources, each to twenty receivers: 30,300 packets/s out. */
export default {
  mode: 'translator',
  port: 'shared',
  rooms: rooms(10, ['sendonly', ...Array(20).fill('recvonly')]),
  traffic: { bytes: 1200, burst: 5, interval: 33 },
  target: 0.4,
} satisfies Workload;
