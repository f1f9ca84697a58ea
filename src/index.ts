export type { WeirEvent } from './control/events.ts';
export type { Leg, LegChange, NewLeg, NewRoom, Page, Problem, Room, RoomChange } from './control/schemas.ts';
export { createServer, type Server } from './control/server.ts';
export { type ServerOptions, SettingError } from './control/settings.ts';
export type { LegStats, RouteStats, StreamStats } from './room/stats.ts';
