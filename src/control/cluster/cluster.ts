import type { FastifyBaseLogger } from 'fastify';
import type { WebSocket } from 'ws';
import { Refusal } from '../../base/refusal.ts';
import type { WorkerListener } from '../../plane/media-worker.ts';
import type { RedisStore } from '../../storage/redis-store.ts';
import type { DestinationPolicy } from '../../transport/destinations.ts';
import type { Service } from '../service/service.ts';
import type { Settings } from '../settings.ts';
import { Connection, type Handlers } from './connection.ts';
import { Directory, type NodeReport } from './directory.ts';
import { Hosting } from './hosting.ts';
import { byLoad, SustainedLoads } from './load.ts';
import { Membership } from './membership.ts';
import type { Peer, PeerContext } from './peer.ts';
import type { Incoming, Notices, Requests } from './protocol.ts';
import { ignoreRefusal, linkAddressOf, type Relays } from './relays.ts';
import { RoomOwnership } from './room-ownership.ts';

/** In ms. */
const ROLL_INTERVAL = 500;
const COMPLAINT_INTERVAL = 60_000;

export interface ClusterContext extends Pick<Service, 'rooms' | 'events' | 'plane' | 'state' | 'drain'> {
  readonly settings: Settings;
  readonly relays: Relays;
  readonly destinations: DestinationPolicy;
  /** Told of this node's legs on other nodes' workers, as it is of those on its own. */
  readonly listener: Pick<WorkerListener, 'onMediaEvent' | 'onLegEnded'>;
  readonly log: FastifyBaseLogger;
}

/** This node's part in a cluster of those that share its Redis. */
export class Cluster implements PeerContext {
  readonly id: string;
  readonly secret: Buffer;
  readonly badge: string;
  readonly directory: Directory;
  readonly membership: Membership;
  readonly hosting: Hosting;
  readonly tenure: RoomOwnership;
  private readonly loads: SustainedLoads;
  private url = '';
  private watchers = 0;
  /** With the name that each gave. */
  private readonly callers = new Map<Incoming, string>();
  private readonly inheriting = new Set<string>();
  private failures = 0;
  /** By message. */
  private readonly quietUntil = new Map<string, number>();
  private timer: NodeJS.Timeout | undefined;
  private stopped = false;

  constructor(
    store: RedisStore,
    private readonly context: ClusterContext,
  ) {
    const { rooms, events, plane, state, destinations } = context;
    const { format } = state.storage;
    this.id = store.node;
    this.secret = format.derive('node connections');
    this.badge = format.derive('node badge').toString('base64url');
    this.loads = new SustainedLoads(plane.workers);
    this.directory = new Directory(store);
    this.hosting = new Hosting(plane.workers, destinations);
    this.tenure = new RoomOwnership(store, this.directory, rooms, this.hosting, events, () => this.available);
    rooms.registry = this.tenure;
    this.membership = new Membership(this.directory, this, {
      onJoined: ({ id }) => events.publish({ type: 'node.joined', node: id }),
      onLost: ({ id }) => {
        for (const [caller, name] of this.callers) if (name === id) caller.close('Its lease has ended.');
        events.publish({ type: 'node.lost', node: id });
      },
    });
  }

  get watching(): boolean {
    return this.watchers > 0;
  }

  get report(): NodeReport {
    const { settings, rooms, plane, drain } = this.context;
    const all = rooms.all();
    const elsewhere = all.flatMap((room) =>
      [...room.secondaries.values()].flatMap(({ place }) => (place.node ? room.legsAt(place) : [])),
    );
    return {
      url: this.url,
      announce: settings.announce,
      linkAddress: linkAddressOf(settings),
      draining: drain.deadline !== undefined,
      full: all.length >= settings.maxRooms,
      rooms: all.length,
      legs: rooms.legCount - elsewhere.length + this.hosting.legCount,
      overloaded: plane.workers.flatMap(({ overloaded, index }) => (overloaded ? index : [])),
      loads: this.loads.read(),
    };
  }

  /** The nodes that take new work, the least loaded first. */
  get available(): Peer[] {
    return [...this.membership.peers.values()]
      .filter((peer) => peer.connected && !peer.report.draining)
      .sort(byLoad);
  }

  readonly onError = (err: unknown): void => this.context.log.error({ err }, "Another node's call failed");

  async start(url: string): Promise<void> {
    this.url = url;
    await this.tenure.register();
    await this.beat();
  }

  /** Call after the last event that others should hear. */
  stop(): void {
    this.stopped = true;
    clearTimeout(this.timer);
    this.membership.close();
    for (const caller of this.callers.keys()) caller.close('This node is stopping.');
  }

  /** Brings the other nodes' events here, until `stop` is called. */
  watch(): { ready: Promise<unknown>; stop(): void } {
    const update = (): Promise<unknown> =>
      Promise.all([...this.membership.peers.values()].map((peer) => peer.updateWatch().catch(ignoreRefusal)));
    this.watchers++;
    return {
      ready: update(),
      stop: () => {
        if (--this.watchers === 0 && !this.stopped) void update();
      },
    };
  }

  notices({ id }: Peer): Notices {
    const { events, listener, relays } = this.context;
    return {
      event: (event) => events.relay(event),
      mediaEvent: (event) => listener.onMediaEvent(event),
      legEnded: (ending) => listener.onLegEnded(ending),
      relayLost: (room, worker, detail) =>
        relays.lose(
          (record, place) => record.id === room && place.node === id && place.worker === worker,
          detail,
        ),
    };
  }

  onConnected({ id }: Peer): void {
    this.context.events.publish({ type: 'node.reachable', node: id });
  }

  onDisconnected({ id, report: { url } }: Peer, cause: string): void {
    const { log, events, relays } = this.context;
    if (!this.stopped) {
      log.warn({ node: id, url, cause }, 'Another node cannot be reached');
      events.publish({ type: 'node.unreachable', node: id });
    }
    relays.lose((_, { node }) => node === id, `Node ${id} was lost.`);
  }

  /** Serves a node that has connected. */
  accept(socket: WebSocket): void {
    if (this.stopped) {
      socket.terminate();
      return;
    }
    const { rooms, events, drain, settings } = this.context;
    const { hosting, secret, onError } = this;
    let watched = false;
    const handlers: Handlers<Requests> = {
      hello: (node) => void this.callers.set(caller, node),
      createRoom: (room) => rooms.create(room),
      listRooms: (query) => rooms.list(query),
      watch: (on) => {
        watched = on;
      },
      host: (room) => {
        drain.check();
        if (rooms.isTaken(room.id)) throw new Refusal('conflict', 'It has that room itself.');
        if (this.report.legs >= settings.maxLegs)
          throw new Refusal('exhausted', 'It is at its limit of legs.');
        return hosting.open(caller, room);
      },
      drive: (...args) => hosting.drive(caller, ...args),
    };
    const caller: Incoming = new Connection(socket, {
      end: 'called',
      secret,
      node: this.id,
      handlers,
      onError,
    });
    // Each node tells for itself who has joined and who is lost.
    const unsubscribe = events.subscribe((event, isOwn) => {
      if (watched && isOwn && !event.type.startsWith('node.')) caller.tell('event', event);
    });
    this.callers.set(caller, '');
    caller.closed.addEventListener('abort', () => {
      unsubscribe();
      this.callers.delete(caller);
      hosting.onDisconnected(caller);
    });
  }

  /** A node reports only once its rooms are in the directory. */
  private async beat(): Promise<void> {
    const { tenure, membership } = this;
    const { state, drain } = this.context;
    this.loads.sample();
    try {
      if (state.health.failures !== this.failures) tenure.registered = false;
      this.failures = state.health.failures;
      const report = tenure.registered ? this.report : undefined;
      const { leased, fencedAt, displaced } = await membership.callRoll(report);
      if (!leased || displaced) tenure.registered = false;
      if (fencedAt !== undefined) await tenure.beginAgain(fencedAt);
      else if (leased && !tenure.registered) await tenure.register();
      if (!drain.deadline) for (const node of membership.dead) void this.inherit(node);
    } catch (err) {
      tenure.registered = false;
      // The store reports an outage itself.
      if (state.health.up) this.complain({ err }, "The cluster's directory cannot be used");
    }
    if (!this.stopped) this.timer = setTimeout(() => void this.beat(), ROLL_INTERVAL);
  }

  private async inherit(node: string): Promise<void> {
    if (this.inheriting.has(node)) return;
    this.inheriting.add(node);
    try {
      for (const key of await this.tenure.inherit(node)) {
        this.context.log.error({ node, key }, "A lost node's record is corrupt, and was set aside");
      }
    } catch (err) {
      this.complain({ node, err }, "A lost node's rooms could not be taken");
    }
    this.inheriting.delete(node);
  }

  /** What fails is tried again twice a second, and logged once a minute. */
  private complain(fields: { node?: string; err: unknown }, message: string): void {
    const now = performance.now();
    if (this.stopped || now < (this.quietUntil.get(message) ?? 0)) return;
    this.quietUntil.set(message, now + COMPLAINT_INTERVAL);
    this.context.log.warn(fields, message);
  }
}
