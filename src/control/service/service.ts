import type { FastifyBaseLogger } from 'fastify';
import type { MediaWorker, WorkerListener } from '../../plane/media-worker.ts';
import type { Capabilities, LegEnding } from '../../plane/messages.ts';
import { Plane } from '../../plane/plane.ts';
import type { MediaEvent } from '../../room/events.ts';
import type { RedisStore } from '../../storage/redis/store.ts';
import { isRedisUrl } from '../../storage/redis/url.ts';
import { State } from '../../storage/state.ts';
import { chooseStorage } from '../../storage/storage.ts';
import { StateError } from '../../storage/store.ts';
import { DestinationPolicy, type DestinationRules } from '../../transport/destinations.ts';
import { createIdentity } from '../../transport/dtls/identity.ts';
import { isWildcard } from '../../transport/networks.ts';
import { interfaceAddresses, joinAuthority } from '../addresses.ts';
import type { Cluster } from '../cluster/cluster.ts';
import { Events } from '../events.ts';
import { Recordings } from '../recording/recordings.ts';
import { SettingError, type Settings } from '../settings.ts';
import { Archive } from './archive.ts';
import { Drain } from './drain.ts';
import { Legs } from './legs.ts';
import { LegMoves } from './moves/leg-moves.ts';
import type { RoomRecord } from './records.ts';
import { type RelayNode, Relays } from './relays/relays.ts';
import { restoreRoom, restoreServer } from './restore.ts';
import { Rooms } from './rooms.ts';

/** Everything that Weir does, apart from speaking HTTP. */
export interface Service {
  readonly rooms: Rooms;
  readonly legs: Legs;
  readonly recordings: Recordings;
  readonly moves: LegMoves;
  readonly events: Events;
  readonly plane: Plane;
  readonly capabilities: Capabilities;
  readonly state: State;
  readonly drain: Drain;
  /** Present if the state is in Redis. */
  readonly cluster: Cluster | undefined;
  /**
   * Keys that survive a restart and are the same throughout a cluster. The first signs, and any other comes
   * from the fallback state secret.
   */
  readonly signingKeys: readonly Buffer[];
  /**
   * Opens the stored rooms and legs. It is the last step of a start, so that a failed start ends no call.
   * `url` is where other nodes reach this one.
   */
  restore(url: string): Promise<void>;
  /** Ends a start that failed, and leaves the store as it is. */
  abandon(): Promise<void>;
  /** Sends a BYE to every leg, and stops the workers. Rooms stay in the store, empty. */
  close(): Promise<void>;
}

export async function startService(
  settings: Settings,
  log: FastifyBaseLogger,
  signal?: AbortSignal,
): Promise<Service> {
  const events = new Events();
  const node = joinAuthority(settings.announce, settings.mediaPorts.first);
  const storage = chooseStorage({
    state: settings.state,
    node,
    mediaAddress: settings.mediaAddress,
    secret: settings.stateSecret ?? settings.token,
    fallbackSecret:
      settings.fallbackStateSecret ?? (settings.stateSecret ? undefined : settings.fallbackToken),
    log,
    signal,
  });
  const state = new State(await storage.catch(blameState), log);
  const archive = new Archive(state);
  let cluster: Cluster | undefined;
  let relays: Relays | undefined;
  const drain = new Drain(
    settings.drainTimeout,
    events,
    () => rooms.legCount + (cluster?.hosting.legCount ?? 0),
  );
  const destinations = destinationRules(settings);
  const policy = new DestinationPolicy(destinations);
  const roomsOn = (worker: MediaWorker): RoomRecord[] =>
    rooms.all().filter((room) => room.workers.includes(worker));
  const subject = (worker: MediaWorker): { worker: number; rooms: string[] } => ({
    worker: worker.index,
    rooms: roomsOn(worker).map(({ id }) => id),
  });

  const listener: WorkerListener = {
    onMediaEvent(event: MediaEvent): void {
      if (cluster?.hosting.has(event.room)) cluster.hosting.onMediaEvent(event);
      else events.publish(event);
    },
    onLegEnded(ending: LegEnding): void {
      const { room, leg, reason, detail } = ending;
      cluster?.hosting.onLegEnded(ending);
      const record = rooms.find(room);
      if (record?.legs.has(leg)) rooms.forgetLeg(record, leg, reason, detail);
      else archive.forgetLeg(room, leg);
    },
    // A leg that is hosted for another node is never restored here, so its SRTP indices need no reservation.
    onCheckpoint: async (checkpoint) =>
      cluster?.hosting.keepCheckpoint(checkpoint) || archive.saveCheckpoint(checkpoint),
    onError(err: unknown): void {
      log.error({ err }, 'A media worker threw while handling a packet or a timer');
    },
    onCrash(worker: MediaWorker, cause: Error, delay: number): void {
      log.error({ worker: worker.index, err: cause }, `A media worker crashed; replacing it in ${delay} ms`);
      cluster?.hosting.onCrash(worker);
      events.publish({ type: 'worker.crashed', ...subject(worker), detail: cause.message });
    },
    onOverload(worker: MediaWorker): void {
      events.publish({
        type: worker.overloaded ? 'worker.overloaded' : 'worker.recovered',
        ...subject(worker),
      });
    },
    async onReplaced(worker: MediaWorker): Promise<void> {
      const outcomes = await Promise.all(roomsOn(worker).map((room) => restoreRoom(rooms, room, worker)));
      await relays?.onReplaced(worker);
      if (outcomes.every(Boolean)) events.publish({ type: 'worker.replaced', ...subject(worker) });
    },
  };

  const media = {
    dscp: { audio: settings.dscpAudio, video: settings.dscpVideo },
    rtcpHold: settings.rtcpHold,
    idleTimeout: settings.idleTimeout,
    maxSsrcsPerLeg: settings.maxSsrcsPerLeg,
    maxPacketRate: settings.maxPacketRate,
  };
  const network = {
    address: settings.mediaAddress,
    native: settings.native,
    segmentation: settings.segmentation,
    gather: settings.gather,
  };
  const plane = new Plane(
    { network, destinations, media, overloadProtection: settings.overloadProtection },
    settings.workers,
    listener,
  );
  const rooms: Rooms = new Rooms(settings, plane, events, archive, drain, (err) =>
    log.error({ err }, 'Closing a room failed'),
  );
  const recordings = new Recordings(settings.recordings, rooms, events);
  const close = async (): Promise<void> => {
    await recordings.sessions.close();
    relays?.stop();
    await plane.stop();
    for (const room of rooms.all()) rooms.forget(room, 'shutdown');
    cluster?.stop();
    await state.close();
  };

  const abandon = async (): Promise<void> => {
    await recordings.sessions.close();
    relays?.stop();
    cluster?.stop();
    await state.close();
    await plane.stop();
  };

  // Endpoints decide how often media events happen, so those are logged only at the debug level.
  events.subscribe(({ type, time: _, ...fields }, isOwn) => {
    if (isOwn) log[/^(room|leg|recording|worker|relay|node)\./.test(type) ? 'info' : 'debug'](fields, type);
  });

  try {
    const capabilities = await plane.start();
    const { native } = capabilities;
    const tcpPort = native && settings.tcp ? await listenTcp(plane, settings, log) : undefined;
    const reach = { networks: settings.networks.map(({ name, announce }) => ({ name, announce })), tcpPort };
    const peers = (room: RoomRecord): RelayNode[] => cluster?.relayNodes(room) ?? [];
    relays = new Relays({ settings, rooms, events, drain, workers: plane.workers, native, log, peers });
    const moves = new LegMoves({
      rooms,
      relays,
      events,
      log,
      negotiationContext: (...args) => legs.context(...args),
    });
    const legs: Legs = new Legs(settings, rooms, relays, moves, policy, {
      native,
      reach,
      dtls: createIdentity(),
    });
    await state.open().catch(blameState);
    if (isRedisUrl(settings.state)) {
      // The module is loaded on demand, because the Redis client would slow every start.
      const { Cluster } = await import('../cluster/cluster.ts');
      const context = {
        settings,
        rooms,
        events,
        plane,
        state,
        drain,
        relays,
        recordings,
        moves,
        destinations: policy,
        reach,
        listener,
        log,
      };
      cluster = new Cluster(state.storage.store as RedisStore, context);
    }
    const restore = async (url: string): Promise<void> => {
      await cluster?.ownership.reclaim().catch(blameState);
      await restoreServer(rooms, plane, settings, log).catch(blameState);
      await relays?.start();
      await cluster?.start(url).catch(blameState);
    };
    const derived = state.storage.format.derive('join tokens');
    return {
      rooms,
      legs,
      recordings,
      moves,
      events,
      plane,
      capabilities,
      state,
      drain,
      cluster,
      signingKeys: derived.length > 0 ? derived : [state.secret],
      restore,
      abandon,
      close,
    };
  } catch (error) {
    await abandon();
    throw error;
  }
}

/**
 * Only a fault that the operator must mend is a `SettingError`. After any other, a supervisor should try
 * again.
 */
function blameState(error: NodeJS.ErrnoException): never {
  if (error instanceof StateError) throw new SettingError('state', error.message);
  if (['EACCES', 'EPERM', 'ENOTDIR', 'EEXIST', 'ENAMETOOLONG', 'ELOOP'].includes(error.code ?? '')) {
    throw new SettingError('state', `cannot be used: ${error.message}`);
  }
  throw new Error(`The state cannot be stored: ${error.message}`, { cause: error });
}

/**
 * Resolves with the port for ICE over TCP. A port that was not asked for by number is not worth failing over.
 */
async function listenTcp(
  plane: Plane,
  settings: Settings,
  log: FastifyBaseLogger,
): Promise<number | undefined> {
  const port = settings.tcpPort ?? settings.mediaPorts.first;
  try {
    await plane.listenTcp(port);
    return port;
  } catch (error) {
    const problem = `Cannot listen on TCP port ${port} for ICE: ${(error as Error).message}`;
    if (settings.tcpPort !== undefined) throw new Error(problem, { cause: error });
    log.warn(`${problem}. Browsers that cannot use UDP will not connect; choose another with --tcp-port`);
    return undefined;
  }
}

function destinationRules(settings: Settings): DestinationRules {
  const { networks } = settings;
  return {
    networks,
    ownAddresses: networks.some(({ address }) => isWildcard(address)) ? interfaceAddresses() : [],
    ports: settings.mediaPorts,
    allow: settings.allowDestinations,
    deny: settings.denyDestinations,
  };
}
