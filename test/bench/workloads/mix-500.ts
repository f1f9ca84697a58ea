import { conference, type Workload } from '../model.ts';

/** 3 speak to 500 listeners: 25,150 packets/s out. It has no rival; what counts is that no frame is late. */
export default {
  mode: 'mixer',
  port: 'shared',
  rooms: [conference({ noisy: 0, listening: 500 })],
  traffic: { bytes: 0, burst: 1, interval: 20 },
} satisfies Workload;
