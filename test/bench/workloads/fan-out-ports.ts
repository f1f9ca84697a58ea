import type { Workload } from '../model.ts';
import fanOut from './fan-out-shared.ts';

/** Fan-out with a port for each leg. */
export default { ...fanOut, port: 'own', target: 0.7 } satisfies Workload;
