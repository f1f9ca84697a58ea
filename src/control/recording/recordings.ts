import { randomUUID } from 'node:crypto';
import { accessSync, constants, mkdirSync } from 'node:fs';
import type { FileHandle } from 'node:fs/promises';
import { resolve } from 'node:path';
import { Refusal } from '../../base/refusal.ts';
import { Library, type StoredPart } from '../../recording/disk/library.ts';
import type { Events } from '../events.ts';
import { DEFAULT_PAGE_SIZE, type Page } from '../schemas.ts';
import type { Rooms } from '../service/rooms.ts';
import { viewPage } from '../service/views.ts';
import { SettingError } from '../settings.ts';
import type { NewRecording, Recording, RecordingQuery } from './schemas.ts';
import { NO_FOLDER, RecordingSessions } from './sessions.ts';
import { type Part, viewRecording } from './view.ts';

/**
 * What one node can do about a recording by itself. A recording has parts on every node that had its room.
 */
export interface NodeRecordings {
  recordingParts(id: string): Promise<Part[]>;
  /** The parts of the recordings on the node's page, and of the one after it. */
  listRecordingParts(query: RecordingQuery): Promise<Part[]>;
  stopRecording(id: string): Promise<void>;
  deleteRecording(id: string): Promise<void>;
}

/** The recordings of this server and, in a cluster, of the other nodes. Methods reject with a `Refusal`. */
export class Recordings {
  readonly sessions: RecordingSessions;
  /** A cluster replaces this, to list its other nodes. */
  otherNodes: () => NodeRecordings[] = () => [];
  readonly thisNode: NodeRecordings = {
    recordingParts: (id) => this.readParts(id),
    listRecordingParts: (query) => this.readPage(query),
    stopRecording: (id) => this.sessions.stop(id),
    deleteRecording: async (id) => {
      this.sessions.failed.delete(id);
      await this.library?.delete(id);
    },
  };
  private readonly library: Library | undefined;
  /** The ids of the recordings that are being started. */
  private readonly starting = new Set<string>();

  /** Creates the folder if it is missing. */
  constructor(
    setting: string | undefined,
    private readonly rooms: Rooms,
    events: Events,
  ) {
    const folder = setting === undefined ? undefined : prepareFolder(setting);
    this.library = folder === undefined ? undefined : new Library(folder);
    this.sessions = new RecordingSessions(folder, rooms, events);
  }

  /** The ids of the running recordings of one of this node's rooms. */
  activeIn(room: string): string[] {
    return this.rooms.find(room)?.description.recordings?.map(({ id }) => id) ?? [];
  }

  /** Starts to record one of this node's rooms. */
  async start({ id: chosen, room: roomId, legs }: NewRecording): Promise<Recording> {
    const { library, starting } = this;
    if (!library) throw new Refusal('conflict', NO_FOLDER);
    const room = this.rooms.record(roomId);
    const id = chosen ?? randomUUID();
    const taken = new Refusal('conflict', `There is already a recording "${id}".`);
    if (starting.has(id)) throw taken;
    starting.add(id);
    try {
      if (chosen !== undefined && (await this.partsOf(id)).length > 0) throw taken;
      const recording = { id, legs, createdAt: new Date().toISOString() };
      const started = room.change(() => {
        for (const leg of legs ?? []) room.leg(leg);
        return this.sessions.start(room, recording);
      });
      await started.catch((error: unknown) => {
        library.delete(id).catch(() => {});
        throw error;
      });
      return { id, room: room.id, legs, state: 'recording', createdAt: recording.createdAt, files: [] };
    } finally {
      starting.delete(id);
    }
  }

  async get(id: string): Promise<Recording> {
    const parts = await this.partsOf(id);
    if (parts.length === 0) throw new Refusal('not-found', `There is no recording "${id}".`);
    return viewRecording(parts);
  }

  async list(query: RecordingQuery = {}): Promise<Page<Recording>> {
    const parts = (await this.onEachNode((node) => node.listRecordingParts(query))).flat();
    const ids = [...new Set(parts.map(({ id }) => id))].map((id) => ({ id }));
    return viewPage(ids, query, ({ id }) => viewRecording(parts.filter((part) => part.id === id)));
  }

  /** Resolves once the files are complete. A recording that has already ended is left as it is. */
  async stop(id: string): Promise<Recording> {
    await this.onEachNode((node) => node.stopRecording(id));
    return this.get(id);
  }

  /** Stops the recording if it is running, and removes its files. */
  async delete(id: string): Promise<void> {
    await this.stop(id);
    await this.onEachNode((node) => node.deleteRecording(id));
  }

  /** Undefined if this node does not have the file. */
  async openFile(id: string, name: string): Promise<FileHandle | undefined> {
    return this.library?.openFile(id, name);
  }

  private async partsOf(id: string): Promise<Part[]> {
    return (await this.onEachNode((node) => node.recordingParts(id))).flat();
  }

  private onEachNode<Result>(task: (node: NodeRecordings) => Promise<Result>): Promise<Result[]> {
    return Promise.all([this.thisNode, ...this.otherNodes()].map(task));
  }

  /** The parts on the disk, corrected by what this process knows of them. */
  private async readParts(id: string): Promise<Part[]> {
    await this.sessions.settle(id);
    // This is read first: a part that ends in between would otherwise seem to have been interrupted.
    const running = this.sessions.headers.filter((header) => header.id === id);
    const stored = (await this.library?.parts(id)) ?? [];
    const failed = this.sessions.failed.get(id);
    const known = (part: Omit<StoredPart, 'files'>, isRunning: boolean): Part => {
      const { files = [], skipped } = stored.find((each) => each.part === part.part) ?? {};
      return { ...part, isRunning, files, skipped };
    };
    return [
      ...stored.map((part) => ({ ...part, isRunning: false })),
      ...running.map((header) => known(header, true)),
      ...(failed ? [known(failed, false)] : []),
    ];
  }

  private async readPage({ room, after, limit = DEFAULT_PAGE_SIZE }: RecordingQuery): Promise<Part[]> {
    const index = ((await this.library?.index()) ?? []).filter((each) => (room ?? each.room) === each.room);
    const { items } = viewPage(index, { after, limit: limit + 1 }, ({ id }) => this.readParts(id));
    return (await Promise.all(items)).flat();
  }
}

function prepareFolder(setting: string): string {
  try {
    mkdirSync(setting, { recursive: true });
    accessSync(setting, constants.W_OK | constants.X_OK);
    return resolve(setting);
  } catch (error) {
    throw new SettingError('recordings', `cannot be used: ${(error as Error).message}.`);
  }
}
