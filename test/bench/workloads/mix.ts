import { conference, type Workload } from '../model.ts';

/** 20 Opus legs: 3 speak, and 17 send faint noise. None states its level. */
export default {
  mode: 'mixer',
  port: 'own',
  rooms: [conference({ noisy: 17, listening: 0 })],
  traffic: { bytes: 0, burst: 1, interval: 20 },
  target: 0.25,
} satisfies Workload;
