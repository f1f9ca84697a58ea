// The server's types that browser code uses. Only types are exported, so that no server code is loaded.
export type * from '../control/joining/protocol.ts';
export type { Leg, Page, Problem, Room } from '../control/schemas.ts';
export type { LegStats } from '../room/stats.ts';
