import { setTimeout as sleep } from 'node:timers/promises';
import { Refusal } from '../../base/refusal.ts';
import { type Ending, newPartName, type PartHeader } from '../../recording/disk/folder.ts';
import { RecordingFailure, WriterThread } from '../../recording/disk/writer-thread.ts';
import type { RunningRecording } from '../../room/description.ts';
import type { Events, RoomEndReason } from '../events.ts';
import { ignoreGone, type RoomRecord } from '../service/records.ts';
import type { Rooms } from '../service/rooms.ts';
import { type Outcome, RecordingSession } from './session.ts';

const MAX_PER_ROOM = 4;
/** The most failures that are remembered in case the disk did not take them. */
const MAX_REMEMBERED = 1000;
/** The most ms that a reader waits for a recording to end, which a slow disk can delay. */
const MAX_ENDING_MS = 2000;

export const NO_FOLDER = 'Recording is off, because the server was started without --recordings.';

/**
 * The recordings that this server is writing. Each is also listed in its room's description, so it is stored,
 * restored and moved with the room, and goes on wherever the room opens next.
 */
export class RecordingSessions {
  readonly counts = { bytes: 0, droppedFrames: 0, failures: { 'disk-full': 0, 'disk-slow': 0, error: 0 } };
  /** The parts that failed, by recording id. */
  readonly failed = new Map<string, PartHeader & { ending: Ending }>();
  private readonly running = new Map<RecordingSession, Promise<void>>();
  private readonly writer: WriterThread | undefined;

  constructor(
    folder: string | undefined,
    private readonly rooms: Rooms,
    private readonly events: Events,
  ) {
    this.writer = folder === undefined ? undefined : new WriterThread(folder);
    rooms.onEnter((room) => {
      for (const recording of room.description.recordings ?? []) this.resume(room, recording);
    });
    rooms.onReopen = (room) => {
      for (const session of this.running.keys()) if (session.header.room === room.id) session.attachAhead();
    };
    events.subscribe((event, isOwn) => {
      // A room that is handed to another node leaves with `room.moved` alone.
      const hasLeft =
        event.type === 'room.closed' || (event.type === 'room.moved' && !rooms.find(event.room));
      if (!isOwn || !hasLeft) return;
      const outcome = outcomeOf(event.type === 'room.closed' ? event.reason : 'moved');
      for (const session of this.running.keys()) if (session.header.room === event.room) session.end(outcome);
    });
  }

  get headers(): PartHeader[] {
    return [...this.running.keys()].map(({ header }) => header);
  }

  /** Call it within `room.change`. If it rejects, nothing is being recorded, but a manifest may be left. */
  async start(room: RoomRecord, recording: RunningRecording): Promise<void> {
    const others = room.description.recordings ?? [];
    if (others.length >= MAX_PER_ROOM)
      throw new Refusal(
        'conflict',
        `Room "${room.id}" is at the limit of ${MAX_PER_ROOM} recordings at once.`,
      );
    const session = this.createSession(room, recording);
    try {
      await this.writer?.call('open', session.header);
      await this.store(room, [...others, recording]);
    } catch (error) {
      const ending = { state: 'stopped', reason: 'requested', endedAt: recording.createdAt } as const;
      if (!(error instanceof RecordingFailure)) await this.writer?.call('close', session.header.part, ending);
      else throw new Refusal('exhausted', `The recordings folder cannot be written: ${error.message}`);
      throw error;
    }
    await session.attach();
    this.events.publish({ type: 'recording.started', room: room.id, recording: recording.id });
    this.keep(room, session, session.run());
    if (room.closed) session.end({ state: 'stopped', reason: 'room-closed' });
  }

  /** Resolves once the files are complete. It does nothing if the recording is not running here. */
  async stop(id: string): Promise<void> {
    for (const [session, done] of [...this.running].filter(([{ header }]) => header.id === id)) {
      const room = this.rooms.find(session.header.room);
      if (room) await this.unlist(room, id);
      session.end({ state: 'stopped', reason: 'requested' });
      await done;
    }
  }

  /** Waits for the recording's files if it is ending, as it is just after its room has closed. */
  async settle(id: string): Promise<void> {
    const ending = [...this.running].filter(([{ header, isEnding }]) => header.id === id && isEnding);
    for (const [, done] of ending)
      await Promise.race([done, sleep(MAX_ENDING_MS, undefined, { ref: false })]);
  }

  /** Completes every file. The recordings stay in their rooms' descriptions. */
  async close(): Promise<void> {
    for (const session of this.running.keys()) session.end(outcomeOf('shutdown'));
    await Promise.all(this.running.values());
    this.writer?.stop();
  }

  private resume(room: RoomRecord, recording: RunningRecording): void {
    const subject = { room: room.id, recording: recording.id };
    if (!this.writer) {
      this.fail(room, recording.id, { reason: 'error', detail: NO_FOLDER });
      return;
    }
    const session = this.createSession(room, recording);
    session.attachAhead();
    const ended = this.writer.call('open', session.header).then(
      () => {
        this.events.publish({ type: 'recording.resumed', ...subject });
        return session.run();
      },
      ({ reason, message }: RecordingFailure): Ending => {
        session.detach();
        return { state: 'failed', reason, detail: message, endedAt: new Date().toISOString() };
      },
    );
    this.keep(room, session, ended);
  }

  private createSession(room: RoomRecord, recording: RunningRecording): RecordingSession {
    if (!this.writer) throw new Refusal('conflict', NO_FOLDER);
    const header = { ...recording, room: room.id, part: newPartName(), beganAt: new Date().toISOString() };
    return new RecordingSession(header, room.worker, this.writer, ({ bytes, droppedFrames, skipped }) => {
      this.counts.bytes += bytes;
      this.counts.droppedFrames += droppedFrames;
      for (const { leg = '', ...cause } of skipped)
        this.events.publish({
          type: 'recording.skipped',
          room: room.id,
          recording: recording.id,
          leg,
          ...cause,
        });
    });
  }

  /** Lists the session until it has ended, and then reports how it did. */
  private keep(room: RoomRecord, session: RecordingSession, ended: Promise<Ending>): void {
    const done = ended.then((ending) => {
      const { header } = session;
      const subject = { room: room.id, recording: header.id };
      this.running.delete(session);
      if (ending.state === 'stopped')
        this.events.publish({ type: 'recording.stopped', ...subject, reason: ending.reason });
      else if (ending.state === 'interrupted')
        this.events.publish({ type: 'recording.interrupted', ...subject, reason: ending.reason });
      else {
        this.failed.set(header.id, { ...header, ending });
        if (this.failed.size > MAX_REMEMBERED) this.failed.delete(this.failed.keys().next().value as string);
        this.fail(room, header.id, ending);
      }
    });
    this.running.set(session, done);
  }

  private fail(
    room: RoomRecord,
    id: string,
    { reason, detail }: Pick<Extract<Ending, { state: 'failed' }>, 'reason' | 'detail'>,
  ): void {
    this.counts.failures[reason]++;
    // The store may be on the disk that failed, so the room is changed at once and stored if that is
    // possible.
    room.description = { ...room.description, recordings: without(room, id) };
    this.unlist(room, id).catch(() => {});
    this.events.publish({ type: 'recording.failed', room: room.id, recording: id, reason, detail });
  }

  private unlist(room: RoomRecord, id: string): Promise<void> {
    return room.change(() => this.store(room, without(room, id))).catch(ignoreGone);
  }

  private async store(room: RoomRecord, recordings: RunningRecording[]): Promise<void> {
    const description = { ...room.description, recordings };
    await this.rooms.archive.saveRoom(room, description);
    room.description = description;
  }
}

function without({ description }: RoomRecord, id: string): RunningRecording[] {
  return (description.recordings ?? []).filter((recording) => recording.id !== id);
}

function outcomeOf(reason: RoomEndReason): Outcome {
  return reason === 'shutdown' || reason === 'moved'
    ? { state: 'interrupted', reason }
    : { state: 'stopped', reason: 'room-closed' };
}
