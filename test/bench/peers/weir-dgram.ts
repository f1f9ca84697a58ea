import type { Peer } from '../model.ts';
import { startWeir } from './weir.ts';

export default { rival: false, start: () => startWeir({ WEIR_NATIVE: 'false' }) } satisfies Peer;
