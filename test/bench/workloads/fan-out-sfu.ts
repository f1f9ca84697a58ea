import type { Workload } from '../model.ts';
import fanOut from './fan-out-shared.ts';

/** Fan-out in sfu rooms, which give every copy an SSRC and numbers of its own. */
export default { ...fanOut, mode: 'sfu' } satisfies Workload;
