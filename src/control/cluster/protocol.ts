import type { HostMethod, LegEnding } from '../../plane/messages.ts';
import type { RoomDescription } from '../../room/description.ts';
import type { MediaEvent } from '../../room/events.ts';
import type { WeirEvent } from '../events.ts';
import type { NewRoom, Page, PageQuery, Room } from '../schemas.ts';
import type { Connection } from './connection.ts';

/** Where nodes call one another. The number is the protocol's version. */
export const PEER_PATH = '/cluster/1';
/** Marks a request as another node's. */
export const PEER_HEADER = 'weir-node';

/** What a node does for one that has connected to it. */
export interface Requests {
  /** The caller's name. */
  hello(node: string): void;
  createRoom(room: NewRoom): Room;
  listRooms(query: PageQuery): Page<Room>;
  /** Whether to send the node's own events. */
  watch(on: boolean): void;
  /** Opens a secondary relay of the caller's room, and returns its worker. */
  host(room: RoomDescription): number;
  /** Calls that worker's `RoomHost`. */
  drive(room: string, worker: number, method: HostMethod, args: unknown[]): unknown;
}

/** What it tells that node in return. */
export interface Notices {
  event(event: WeirEvent): void;
  mediaEvent(event: MediaEvent): void;
  legEnded(ending: LegEnding): void;
  relayLost(room: string, worker: number, detail: string): void;
}

export type Outgoing = Connection<Notices, Requests>;
export type Incoming = Connection<Requests, Notices>;
