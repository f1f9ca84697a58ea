import type { FastifyBaseLogger } from 'fastify';
import { State } from '../../cluster/state/state.ts';
import { chooseStorage } from '../../cluster/state/storage.ts';
import { StateError } from '../../cluster/state/store.ts';
import type { MediaWorker, WorkerListener } from '../../plane/media-worker.ts';
import type { Capabilities, LegEnding } from '../../plane/messages.ts';
import { Plane } from '../../plane/plane.ts';
import type { MediaEvent } from '../../room/events.ts';
import { DestinationPolicy, type DestinationRules } from '../../transport/destinations.ts';
import { createIdentity } from '../../transport/dtls/identity.ts';
import { interfaceAddresses, isWildcard, joinAuthority } from '../addresses.ts';
import { Events } from '../events.ts';
import { SettingError, type Settings } from '../settings.ts';
import { Archive } from './archive.ts';
import { Drain } from './drain.ts';
import { Legs } from './legs.ts';
import type { RoomRecord } from './records.ts';
import { restoreRoom, restoreServer } from './restore.ts';
import { Rooms } from './rooms.ts';

/** Everything that Weir does, apart from speaking HTTP. */
export interface Service {
  readonly rooms: Rooms;
  readonly legs: Legs;
  readonly events: Events;
  readonly plane: Plane;
  readonly capabilities: Capabilities;
  readonly state: State;
  readonly drain: Drain;
  /** 32 random bytes to sign with, which survive a restart. */
  readonly secret: Buffer;
  /** Throws a `Refusal` if the server should be sent no new work. */
  checkReady(): void;
  /** Opens the stored rooms and legs. It comes last in a start, so that one that fails ends no call. */
  restore(): Promise<void>;
  /** Ends a start that failed, and leaves the store as it is. */
  abandon(): Promise<void>;
  /** Sends a BYE to every leg, and stops the workers. Rooms stay in the store, empty. */
  close(): Promise<void>;
}

export async function startService(settings: Settings, log: FastifyBaseLogger): Promise<Service> {
  const events = new Events();
  const node = joinAuthority(settings.announce, settings.mediaPorts.first);
  const storage = chooseStorage(settings.state, node, settings.stateSecret ?? settings.token);
  const state = new State(await storage.catch(blameState), log);
  const archive = new Archive(state);
  const drain = new Drain(settings.drainTimeout, events, () => rooms.legCount);
  const destinations = destinationRules(settings);
  const policy = new DestinationPolicy(destinations);
  const roomsOn = (worker: MediaWorker): RoomRecord[] => rooms.all().filter((room) => room.worker === worker);
  const subject = (worker: MediaWorker): { worker: number; rooms: string[] } => ({
    worker: worker.index,
    rooms: roomsOn(worker).map(({ id }) => id),
  });

  const listener: WorkerListener = {
    onMediaEvent(event: MediaEvent): void {
      events.publish(event);
    },
    onLegEnded({ room, leg, reason, detail }: LegEnding): void {
      const record = rooms.find(room);
      if (record?.legs.has(leg)) rooms.forgetLeg(record, leg, reason, detail);
      else archive.forgetLeg(room, leg);
    },
    onCheckpoint: (checkpoint) => archive.saveCheckpoint(checkpoint),
    onError(err: unknown): void {
      log.error({ err }, 'A media worker threw while handling a packet or a timer');
    },
    onCrash(worker: MediaWorker, cause: Error, delay: number): void {
      log.error({ worker: worker.index, err: cause }, `A media worker crashed; replacing it in ${delay} ms`);
      events.publish({ type: 'worker.crashed', ...subject(worker), detail: cause.message });
    },
    async onReplaced(worker: MediaWorker): Promise<void> {
      const outcomes = await Promise.all(roomsOn(worker).map((room) => restoreRoom(rooms, room)));
      if (outcomes.every(Boolean)) events.publish({ type: 'worker.replaced', ...subject(worker) });
    },
  };

  const media = {
    dscp: { audio: settings.dscpAudio, video: settings.dscpVideo },
    rtcpHold: settings.rtcpHold,
    idleTimeout: settings.idleTimeout,
    maxSsrcsPerLeg: settings.maxSsrcsPerLeg,
  };
  const network = {
    address: settings.mediaAddress,
    native: settings.native,
    segmentation: settings.segmentation,
    gather: settings.gather,
  };
  const plane = new Plane({ network, destinations, media }, settings.workers, listener);
  const rooms: Rooms = new Rooms(settings, plane, events, archive, drain, (err) =>
    log.error({ err }, 'Closing a room failed'),
  );
  const close = async (): Promise<void> => {
    await plane.stop();
    for (const room of rooms.all()) rooms.forget(room, 'shutdown');
    await state.close();
  };

  const abandon = async (): Promise<void> => {
    await state.close();
    await plane.stop();
  };

  // Peers decide how often media events happen, so those stay out of the default log.
  events.subscribe(({ type, time: _, ...fields }) => {
    log[/^(room|leg|worker)\./.test(type) ? 'info' : 'debug'](fields, type);
  });

  try {
    const capabilities = await plane.start();
    const legs = new Legs(settings, rooms, policy, { native: capabilities.native, dtls: createIdentity() });
    await state.open().catch(blameState);
    const checkReady = (): void => drain.check();
    const restore = (): Promise<void> => restoreServer(rooms, plane, settings, log).catch(blameState);
    const { secret } = state;
    return {
      rooms,
      legs,
      events,
      plane,
      capabilities,
      state,
      drain,
      secret,
      checkReady,
      restore,
      abandon,
      close,
    };
  } catch (error) {
    await abandon();
    throw error;
  }
}

function blameState(error: Error): never {
  throw new SettingError(
    'state',
    error instanceof StateError ? error.message : `cannot be used: ${error.message}`,
  );
}

function destinationRules(settings: Settings): DestinationRules {
  const { mediaAddress, announce } = settings;
  return {
    mediaAddress,
    ownAddresses: [announce, ...(isWildcard(mediaAddress) ? interfaceAddresses() : [])],
    ports: settings.mediaPorts,
    allow: settings.allowDestinations,
    deny: settings.denyDestinations,
  };
}
