import type { Peer } from '../model.ts';
import { startWeir } from './weir.ts';

export default {
  rival: false,
  start: (workload) => startWeir(workload, { WEIR_NATIVE: 'false' }),
} satisfies Peer;
