import type { Peer } from '../model.ts';
import { startWeir } from './weir.ts';

/** As it treats streams that can take no shortcut, such as a browser's. */
export default {
  rival: false,
  start: (workload) => startWeir(workload, { WEIR_SHORTCUTS: 'false' }),
} satisfies Peer;
