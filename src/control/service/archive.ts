import { hash } from 'node:crypto';
import type { CheckpointState } from '../../base/checkpoint.ts';
import type { LegCheckpoint } from '../../plane/messages.ts';
import type { RoomDescription } from '../../room/description.ts';
import type { StoredRecord } from '../../storage/format.ts';
import type { State } from '../../storage/state.ts';
import type { LegRecord, RoomRecord } from './records.ts';

interface StoredRoom {
  description: RoomDescription;
  createdAt: string;
  worker: number;
}

interface StoredLeg {
  room: string;
  leg: LegRecord;
}

export interface FoundLeg {
  leg: LegRecord;
  /** When the API last changed the leg, in ms since the epoch. */
  changedAt: number;
  checkpoint: CheckpointState | undefined;
}

export interface FoundRoom extends StoredRoom {
  legs: FoundLeg[];
}

/** A record's key. Ids are hashed, because they may differ only in case, which some file systems ignore. */
export function keyOf(kind: 'room' | 'leg' | 'checkpoint', ...ids: string[]): string {
  return `${kind}-${hash('sha256', ids.join('/'), 'hex').slice(0, 32)}`;
}

/** The key of a record that a node has from the start of its drain. */
export const DRAINING = 'draining';

/** Finds the rooms among one server's records. Each has its legs, oldest first. */
export function findRooms(records: ReadonlyMap<string, StoredRecord>): FoundRoom[] {
  const rooms = new Map<string, FoundRoom>();
  for (const [key, { value }] of records) {
    const room = value as StoredRoom;
    if (key.startsWith('room-')) rooms.set(room.description.id, { ...room, legs: [] });
  }
  for (const [key, { value, savedAt }] of records) {
    if (!key.startsWith('leg-')) continue;
    const { room, leg } = value as StoredLeg;
    const checkpoint = records.get(keyOf('checkpoint', room, leg.id))?.value as CheckpointState | undefined;
    rooms.get(room)?.legs.push({ leg, changedAt: savedAt, checkpoint });
  }
  for (const { legs } of rooms.values()) legs.sort((a, b) => a.leg.createdAt.localeCompare(b.leg.createdAt));
  return [...rooms.values()];
}

/**
 * Stores rooms, legs and their checkpoints. `save…` makes a change durable, or else undoes it and rejects.
 * `delete…` waits for the store but succeeds without it. The other methods write in the background.
 */
export class Archive {
  constructor(readonly state: State) {}

  saveRoom({ createdAt, worker }: RoomRecord, description: RoomDescription): Promise<void> {
    const stored: StoredRoom = { description, createdAt, worker: worker.index };
    return this.state.commit(keyOf('room', description.id), stored);
  }

  /** Deletes the room's record. That is enough, as legs without a room are never restored. */
  deleteRoom(room: string): Promise<void> {
    return this.state.delete(keyOf('room', room));
  }

  /** Whether this server, or the one whose records it has, had begun to drain. */
  get isDraining(): boolean {
    return this.state.records.has(DRAINING);
  }

  noteDraining(isDraining: boolean): void {
    this.state.note(DRAINING, isDraining || undefined);
  }

  forgetRoom(room: string): void {
    this.state.note(keyOf('room', room), undefined);
  }

  /** Stores a new leg's first checkpoint, so that a missing checkpoint always means a lost one. */
  beginLeg(room: string, leg: string, checkpoint: CheckpointState = {}): void {
    this.state.note(keyOf('checkpoint', room, leg), checkpoint);
  }

  saveLeg(room: string, leg: LegRecord): Promise<void> {
    return this.state.commit(keyOf('leg', room, leg.id), { room, leg } satisfies StoredLeg);
  }

  noteLeg(room: string, leg: LegRecord): void {
    this.state.note(keyOf('leg', room, leg.id), { room, leg } satisfies StoredLeg);
  }

  deleteLeg(room: string, leg: string): Promise<void> {
    return this.state.delete(keyOf('leg', room, leg));
  }

  forgetLeg(room: string, leg: string): void {
    this.state.note(keyOf('leg', room, leg), undefined);
    this.state.note(keyOf('checkpoint', room, leg), undefined);
  }

  checkpointOf(room: string, leg: string): CheckpointState | undefined {
    return this.state.records.get(keyOf('checkpoint', room, leg))?.value as CheckpointState | undefined;
  }

  /** Stores a checkpoint, and resolves with whether the worker may use the SRTP indices that it reserves. */
  async saveCheckpoint({ room, leg, state, urgent }: LegCheckpoint): Promise<boolean> {
    const key = keyOf('checkpoint', room, leg);
    // If there is no record, the leg has ended.
    return this.state.records.has(key) && this.state.reserve(key, state, urgent);
  }

  /** Deletes every record that belongs to none of `rooms` and their legs. */
  keepOnly(rooms: readonly RoomRecord[]): void {
    const kept = new Set<string>();
    for (const { id, legs } of rooms) {
      kept.add(keyOf('room', id));
      for (const leg of legs.keys()) kept.add(keyOf('leg', id, leg)).add(keyOf('checkpoint', id, leg));
    }
    for (const key of this.state.records.keys()) {
      if (/^(room|leg|checkpoint)-/.test(key) && !kept.has(key)) this.state.note(key, undefined);
    }
  }
}
