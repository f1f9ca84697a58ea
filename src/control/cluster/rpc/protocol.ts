import type { CheckpointState } from '../../../base/checkpoint.ts';
import type { HostMethod, LegEnding } from '../../../plane/messages.ts';
import type { RoomDescription } from '../../../room/description.ts';
import type { MediaEvent } from '../../../room/events.ts';
import type { WeirEvent } from '../../events.ts';
import type { Dictionary } from '../../ng/protocol/message.ts';
import type { NewRecording, Recording, RecordingQuery } from '../../recording/schemas.ts';
import type { Part } from '../../recording/view.ts';
import type { NewRoom, Page, PageQuery, Room } from '../../schemas.ts';
import type { LegRecord, Place } from '../../service/records.ts';
import type { Connection } from './connection.ts';

/** The path of the WebSocket between nodes. The number is the version of its framing. */
export const PEER_PATH = '/cluster/1';
/**
 * The version of the calls and of the trunks. Nodes of different versions pass requests on, but share no
 * room.
 */
export const PROTOCOL = 3;
/** The header that marks a request as coming from another node. */
export const PEER_HEADER = 'weir-node';

/** A room as a draining node gives it to another. */
export interface HandedRoom {
  description: RoomDescription;
  createdAt: string;
  /** The directory's time of the old owner's acquisition, which authorises the transfer. */
  since: string;
  legs: LegRecord[];
  offers: [leg: string, sdp: string][];
  /** The room's relays on nodes other than the old owner. Every leg is on one of them. */
  relays: Place[];
}

/** The methods that a node offers to one that has connected to it. */
export interface Requests {
  /** Gives the caller's node id. */
  hello(node: string): void;
  createRoom(room: NewRoom): Room;
  listRooms(query: PageQuery): Page<Room>;
  startRecording(recording: NewRecording): Recording;
  /** This and the next three are the methods of `NodeRecordings`. */
  recordingParts(id: string): Part[];
  listRecordingParts(query: RecordingQuery): Part[];
  stopRecording(id: string): void;
  deleteRecording(id: string): void;
  hasRoom(room: string): boolean;
  /** Names rooms that have ended, each by `lifeOf`. */
  roomsEnded(lives: string[]): void;
  /** Carries out a command of the ng protocol on a call that the called node has, and returns the reply. */
  ng(request: Dictionary): Dictionary;
  /** Starts or stops the sending of the called node's own events. */
  watch(on: boolean): void;
  /** Opens a secondary relay of the caller's room, and returns its worker. */
  host(room: RoomDescription, protocol: number): number;
  /** Says that the caller is draining, so the relays of its rooms are to outlast it. */
  expectRooms(): void;
  /** Makes the called node the owner of the caller's room. */
  adoptRoom(room: HandedRoom): void;
  /** Takes control of a relay whose room the caller has adopted, and returns the ids of its legs. */
  adoptRelay(room: string, worker: number): string[];
  checkpointOf(room: string, leg: string): CheckpointState | undefined;
  /** Calls a method of that worker's `RoomHost`. */
  drive(room: string, worker: number, method: HostMethod, args: unknown[]): unknown;
}

/** The notifications that the called node sends back. */
export interface Notices {
  event(event: WeirEvent): void;
  /** The node has begun to drain. Its report says so too, but up to a second later. */
  draining(): void;
  /** The node has no room left, and is about to exit. */
  drained(): void;
  mediaEvent(event: MediaEvent): void;
  legEnded(ending: LegEnding): void;
  relayLost(room: string, worker: number, detail: string): void;
}

export type Outgoing = Connection<Notices, Requests>;
export type Incoming = Connection<Requests, Notices>;
