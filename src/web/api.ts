// All that browser code knows of the server. Only types may cross, so that nothing of it is loaded.
export type * from '../control/joining/protocol.ts';
export type { Leg, Page, Problem, Room } from '../control/schemas.ts';
export type { LegStats } from '../room/stats.ts';
