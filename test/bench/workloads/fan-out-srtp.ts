import type { Workload } from '../model.ts';
import fanOut from './fan-out-shared.ts';

/** Fan-out in sfu rooms, which keep each packet for retransmission and encrypt every copy. */
export default { ...fanOut, mode: 'sfu', srtp: true, target: 0.35 } satisfies Workload;
