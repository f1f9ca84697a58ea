import type { FastifyBaseLogger } from 'fastify';
import { Refusal } from '../../base/refusal.ts';
import type { Reach } from '../../negotiation/index.ts';
import type { WorkerListener } from '../../plane/media-worker.ts';
import type { Plane } from '../../plane/plane.ts';
import type { RedisStore } from '../../storage/redis/store.ts';
import type { State } from '../../storage/state.ts';
import type { DestinationPolicy } from '../../transport/destinations.ts';
import type { Events } from '../events.ts';
import type { Recordings } from '../recording/recordings.ts';
import type { Drain } from '../service/drain.ts';
import type { LegMoves } from '../service/moves/leg-moves.ts';
import { Mover } from '../service/moves/mover.ts';
import { ignoreRefusal, type RoomRecord } from '../service/records.ts';
import { type Relays, trunkAddressOf } from '../service/relays/relays.ts';
import type { Rooms } from '../service/rooms.ts';
import type { Settings } from '../settings.ts';
import { Directory, type NodeReport } from './directory/directory.ts';
import { byLoad, SustainedLoads } from './directory/load.ts';
import { Membership } from './directory/membership.ts';
import { RoomOwnership } from './directory/room-ownership.ts';
import { type AdoptionContext, adoptRoom } from './handover/adoption.ts';
import { Handover } from './handover/handover.ts';
import { recoverRelays, rescueRoom } from './handover/rescue.ts';
import { Hosting } from './hosting/hosting.ts';
import { Callers, type Methods } from './rpc/callers.ts';
import { type Credentials, deriveCredentials, type Peer, type PeerContext } from './rpc/peer.ts';
import { type Incoming, type Notices, PROTOCOL } from './rpc/protocol.ts';

/** How often the node publishes its report and reads the others', in ms. */
const HEARTBEAT_INTERVAL = 500;
const WARNING_INTERVAL = 60_000;

export interface ClusterContext {
  readonly rooms: Rooms;
  readonly events: Events;
  readonly plane: Plane;
  readonly state: State;
  readonly drain: Drain;
  readonly settings: Settings;
  readonly relays: Relays;
  readonly reach: Reach;
  readonly recordings: Recordings;
  readonly moves: LegMoves;
  readonly destinations: DestinationPolicy;
  /** Receives the events of this node's legs that run on other nodes' workers. */
  readonly listener: Pick<WorkerListener, 'onMediaEvent' | 'onLegEnded'>;
  readonly log: FastifyBaseLogger;
}

/** This node's membership of a cluster, which is the set of servers that share one Redis. */
export class Cluster implements PeerContext {
  readonly id: string;
  readonly credentials: readonly Credentials[];
  certificate: PeerContext['certificate'];
  readonly directory: Directory;
  readonly membership: Membership;
  readonly hosting: Hosting;
  readonly ownership: RoomOwnership;
  readonly handover: Handover;
  readonly callers: Callers;
  /** How many rooms draining nodes have handed to this one. */
  adopted = 0;
  private readonly mover: Mover;
  private readonly loads: SustainedLoads;
  /** Serves the ng commands that other nodes pass on. It is set before the node starts. */
  serveNg!: Methods['ng'];
  private url = '';
  private watchers = 0;
  private readonly inheriting = new Set<string>();
  private failures = 0;
  /** Maps a warning's message to the time before which it is not logged again. */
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
    this.credentials = deriveCredentials(format);
    this.loads = new SustainedLoads(plane.workers);
    this.directory = new Directory(store);
    this.hosting = new Hosting(plane.workers, destinations);
    this.callers = new Callers({
      id: this.id,
      events,
      methods: (caller) => this.methods(caller),
      isBusy: (node) => this.membership.peers.get(node)?.busy ?? false,
      onDisconnected: (caller) => this.hosting.onDisconnected(caller),
      onError: this.onError,
    });
    this.membership = new Membership(this.directory, this, {
      onJoined: ({ id }) => events.publish({ type: 'node.joined', node: id }),
      onLost: ({ id }) => {
        for (const caller of this.callers.from(id)) caller.close('Its lease has ended.');
        events.publish({ type: 'node.lost', node: id });
      },
    });
    const { directory, membership, hosting } = this;
    this.ownership = new RoomOwnership({
      store,
      directory,
      membership,
      hosting,
      rooms,
      events,
      log: context.log,
      rescue: (...args) => rescueRoom(this.adoption, ...args),
    });
    rooms.registry = this.ownership;
    const successors = (legs: number): Peer[] => this.successors(legs);
    this.handover = new Handover({ rooms, ownership: this.ownership, log: context.log, successors });
    this.mover = new Mover({
      ...context,
      hasSuccessor: () => state.health.up && successors(0).length > 0,
      handOver: (...args) => this.handover.handOver(...args),
    });
    context.drain.onBegin(() => {
      rooms.archive.noteDraining(true);
      for (const peer of membership.peers.values()) peer.tell('expectRooms');
      this.notify('draining');
    });
    context.drain.onEnd(async () => {
      if (rooms.all().length === 0) this.notify('drained');
      await this.handover.linger();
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
      reach: this.context.reach,
      linkAddress: trunkAddressOf(settings),
      draining: drain.deadline !== undefined,
      full: all.length >= settings.maxRooms,
      rooms: all.length,
      legs: rooms.legCount - elsewhere.length + this.hosting.legCount,
      overloaded: plane.workers.flatMap(({ overloaded, index }) => (overloaded ? index : [])),
      loads: this.loads.read(),
      spareLegs: settings.maxLegs - rooms.legCount,
      protocol: PROTOCOL,
      keyIds: this.credentials.map(({ keyId }) => keyId),
    };
  }

  /** The URLs of this node and of the others. */
  get urls(): string[] {
    return [this.url, ...[...this.membership.peers.values()].map(({ report }) => report.url)];
  }

  /**
   * The nodes that take new work, the least loaded first. In a drain this node cannot keep the work, so busy
   * nodes count too, after the others: waiting for one is better than refusing a call or cutting it.
   */
  get available(): Peer[] {
    const isDraining = this.context.drain.deadline !== undefined;
    return [...this.membership.peers.values()]
      .filter((peer) => peer.connected && !peer.draining && (isDraining || !peer.busy))
      .sort((a, b) => Number(a.busy) - Number(b.busy) || byLoad(a, b));
  }

  /**
   * The nodes that could run a relay of a room. In a drain, they must also be able to take the room itself.
   */
  relayNodes(room: RoomRecord): Peer[] {
    if (this.context.drain.deadline) return this.successors(room.legs.size);
    return this.available.filter((peer) => peer.compatible);
  }

  readonly onError = (err: unknown): void => this.context.log.error({ err }, "Another node's call failed");

  async start(url: string): Promise<void> {
    this.url = url;
    await this.ownership.register();
    await this.beat();
    await recoverRelays(this.adoption);
    this.mover.start();
  }

  /** Closes the connections to other nodes. Call it after publishing the last event that they should get. */
  stop(): void {
    this.stopped = true;
    this.mover.stop();
    clearTimeout(this.timer);
    this.membership.close();
    this.callers.close();
  }

  /** Subscribes to the other nodes' events, until `stop` is called. */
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

  notices(peer: Peer): Notices {
    const { id } = peer;
    const { events, listener, relays } = this.context;
    return {
      event: (event) => events.relay(event),
      draining: () => {
        peer.saidDraining = true;
      },
      drained: () => {
        peer.drained = true;
      },
      mediaEvent: (event) => listener.onMediaEvent(event),
      legEnded: (ending) => listener.onLegEnded(ending),
      relayLost: (room, worker, detail) =>
        relays.lose(
          (record, place) => record.id === room && place.node === id && place.worker === worker,
          detail,
        ),
    };
  }

  onConnected(peer: Peer): void {
    this.context.events.publish({ type: 'node.reachable', node: peer.id });
    if (this.context.drain.deadline) peer.tell('expectRooms');
    peer.tell('roomsEnded', this.ownership.closedRooms.all());
  }

  onDisconnected({ id, drained, report: { url } }: Peer, cause: string): void {
    const { log, events, relays } = this.context;
    if (!this.stopped) {
      if (!drained) log.warn({ node: id, url, cause }, 'Another node cannot be reached');
      events.publish({ type: 'node.unreachable', node: id });
    }
    relays.lose((_, { node }) => node === id, `Node ${id} was lost.`);
  }

  private get adoption(): AdoptionContext {
    const { id, hosting, directory, membership } = this;
    return { ...this.context, id, hosting, directory, membership };
  }

  /** What this node does for another that has connected to it. */
  private methods(caller: () => Incoming): Methods {
    const { rooms, drain, settings } = this.context;
    const { hosting, ownership } = this;
    return {
      createRoom: (room) => rooms.create(room),
      listRooms: (query) => rooms.list(query),
      ng: (request) => this.serveNg(request),
      startRecording: (recording) => this.context.recordings.start(recording),
      ...this.context.recordings.thisNode,
      hasRoom: (id) => rooms.isTaken(id),
      roomsEnded: (lives) => ownership.onRoomsEnded(lives),
      host: (room, protocol) => {
        if (protocol !== PROTOCOL) throw new Refusal('conflict', 'It runs another version of Weir.');
        drain.check();
        if (rooms.isTaken(room.id)) throw new Refusal('conflict', 'It has that room itself.');
        if (this.report.legs >= settings.maxLegs)
          throw new Refusal('exhausted', 'It is at its limit of legs.');
        return hosting.open(caller(), room);
      },
      expectRooms: () => hosting.expectRooms(caller()),
      adoptRoom: async (room) => {
        await adoptRoom(this.adoption, caller(), room);
        this.adopted++;
      },
      adoptRelay: (...args) => hosting.reassign(caller(), ...args),
      checkpointOf: (...args) => hosting.checkpointOf(...args),
      drive: (...args) => hosting.drive(caller(), ...args),
    };
  }

  /**
   * Publishes this node's report, reads the others', and takes over the rooms of dead nodes. The report is
   * held back until the directory lists this node's rooms, so a report implies that they can be looked up.
   */
  private async beat(): Promise<void> {
    const { ownership, membership } = this;
    const { state, drain } = this.context;
    this.loads.sample();
    try {
      if (state.health.failures !== this.failures) ownership.registered = false;
      this.failures = state.health.failures;
      const report = ownership.registered ? this.report : undefined;
      const { leased, fencedAt, displaced } = await membership.readNodes(report);
      if (!leased || displaced) ownership.registered = false;
      if (fencedAt !== undefined) await ownership.recoverFromFencing(fencedAt);
      else if (leased && !ownership.registered) await ownership.register();
      if (!drain.deadline) for (const node of membership.dead) void this.inherit(node);
    } catch (err) {
      ownership.registered = false;
      // The store reports an outage itself.
      if (state.health.up) this.warn({ err }, "The cluster's directory cannot be used");
    }
    if (!this.stopped) this.timer = setTimeout(() => void this.beat(), HEARTBEAT_INTERVAL);
  }

  private notify(notice: 'draining' | 'drained'): void {
    const peers = [...this.membership.peers.values()].filter((peer) => peer.compatible);
    for (const caller of peers.flatMap(({ id }) => this.callers.from(id))) caller.tell(notice);
  }

  private successors(legs: number): Peer[] {
    return this.available.filter(
      ({ compatible, report }) => compatible && !report.full && (report.spareLegs ?? 0) >= legs,
    );
  }

  private async inherit(node: string): Promise<void> {
    if (this.inheriting.has(node)) return;
    this.inheriting.add(node);
    try {
      await this.ownership.inherit(node);
    } catch (err) {
      this.warn({ node, err }, "A lost node's rooms could not be taken");
    }
    this.inheriting.delete(node);
  }

  /** Logs a warning at most once a minute, as the failing operation is retried twice a second. */
  private warn(fields: { node?: string; err: unknown }, message: string): void {
    const now = performance.now();
    if (this.stopped || now < (this.quietUntil.get(message) ?? 0)) return;
    this.quietUntil.set(message, now + WARNING_INTERVAL);
    this.context.log.warn(fields, message);
  }
}
