import type { LegDescription } from '../../leg/description.ts';
import type { RoomDescription } from '../../room/description.ts';

/** Of a network that exists only in memory. */
export const ADDRESS = '192.0.2.1';
export const SHARED_PORT = 1000;
export const OWN_PORTS = { first: 1002, last: 1099 };

export interface SceneRoom {
  description: RoomDescription;
  legs: LegDescription[];
}

/** Made-up media, sent from one port to a leg's. */
export interface SceneSource {
  codec: 'pcmu' | 'vp8';
  from: number;
  to: number;
}

/** Rooms whose legs lead to each other, so that both ends' RTCP is Weir's own and needs no imitation. */
export interface Scene {
  rooms: SceneRoom[];
  sources: SceneSource[];
  /** How many times each source sends, and how many ms apart. */
  frames: number;
  interval: number;
}
