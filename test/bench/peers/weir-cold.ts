import type { Peer } from '../model.ts';
import { startWeir } from './weir.ts';

/** As a worker is when its first room comes at once, such as after a restart. */
export default {
  rival: false,
  start: (workload) => startWeir(workload, { WEIR_WARM_UP: 'false' }),
} satisfies Peer;
