import { isDeepStrictEqual } from 'node:util';
import type { CheckpointState } from '../../base/checkpoint.ts';
import { Refusal } from '../../base/refusal.ts';
import type { LegDescription } from '../../leg/description.ts';
import type { LegOptions } from '../../leg/options.ts';
import type { Negotiation, Reach } from '../../negotiation/index.ts';
import type { MediaWorker } from '../../plane/media-worker.ts';
import type { HostArguments, HostMethod, HostResult } from '../../plane/messages.ts';
import { WorkerDown } from '../../plane/thread.ts';
import type { RoomDescription } from '../../room/description.ts';
import type { LocalPorts } from '../../transport/description.ts';

/** Node fires a timer of more than 2^31 ms at once. */
export const LONGEST_TIMER = 2 ** 31 - 1;

/** The worker that runs a relay, on this node or another. */
export type RelayWorker = Pick<
  MediaWorker,
  'overloaded' | 'index' | 'ready' | 'load' | 'crashes' | 'call'
> & {
  /** Whether it is on another node, whose control thread is blocked. A call to it would wait. */
  readonly busy?: boolean;
  /** Another node's worker has this. It reads the latest checkpoint of one of the relay's legs. */
  checkpointOf?(leg: string): Promise<CheckpointState | undefined>;
};

/** Where a secondary relay is. */
export interface Place {
  readonly relay: number;
  readonly worker: number;
  /** The node's id; absent for the node that owns the room. */
  readonly node?: string;
}

export interface Secondary {
  readonly place: Place;
  readonly worker: RelayWorker;
  /** The address in its legs' SDP. */
  readonly announce: string;
  /** The networks of another node, unless it is of the first release. */
  readonly reach?: Reach;
  /** The address at which the primary reaches it. */
  readonly trunkAddress: string;
}

/** All that the main thread knows of a leg, as a plain value. It holds keys, and is stored as it is. */
export interface LegRecord {
  readonly id: string;
  readonly createdAt: string;
  readonly options: LegOptions;
  readonly negotiation: Negotiation;
  /** The leg's ports, by transport id. */
  readonly ports: Record<string, LocalPorts>;
  /** Where the leg runs; absent on the primary relay. */
  readonly place?: Place;
  /** What the signalling front end that made the leg keeps with it, such as its SIP tag. It is plain JSON. */
  readonly signalling?: unknown;
  /** The sources whose routes to the leg the API had paused, when it last did so or a leg last moved. */
  readonly pausedSources?: readonly string[];
}

/** A leg's move to another relay, while it is under way. It is not stored. */
export interface Move {
  /** The relay that the leg is moving to; undefined is the primary. */
  readonly place: Place | undefined;
  /** The standby leg there. A WebRTC leg has none until its endpoint makes an offer. */
  standby?: Pick<LegRecord, 'negotiation' | 'ports'>;
  /** Whether the standby has the leg's SDES keys, and so may start only from its last SRTP indices. */
  keepsKeys?: boolean;
  /** The `srtp` part of the leg's checkpoint when the standby was opened. */
  srtp?: unknown;
}

/** The refusal of a request that reached this node just as it handed the room to another. */
export class RoomMoved extends WorkerDown {
  constructor(room: string) {
    super();
    this.message = `Room "${room}" has just moved to another node. Try again.`;
  }
}

/** A leg with DTLS can move only by a new connection, which its endpoint must offer. */
export function hasDtls({ negotiation }: Pick<LegRecord, 'negotiation'>): boolean {
  return negotiation.leg.links.some(({ dtls }) => dtls);
}

/** Whether two negotiations of a WebRTC leg are with one connection, as its certificate shows. */
export function hasSamePeer(a: Negotiation, b: Negotiation): boolean {
  const fingerprintsOf = ({ leg }: Negotiation): unknown => leg.links[0]?.dtls?.fingerprints;
  return isDeepStrictEqual(fingerprintsOf(a), fingerprintsOf(b));
}

export function describeLeg({ id, options, negotiation }: Omit<LegRecord, 'ports'>): LegDescription {
  return { ...negotiation.leg, id, options };
}

/** Describes a leg so that it takes the ports that it had. */
export function describeOnPorts(leg: LegRecord): LegDescription {
  const description = describeLeg(leg);
  return { ...description, links: description.links.map((link) => ({ ...link, local: leg.ports[link.id] })) };
}

/** A room as the main thread holds it: what was acknowledged, and enough to open it again. */
export class RoomRecord {
  readonly legs = new Map<string, LegRecord>();
  /** The secondary relays, by their number. */
  readonly secondaries = new Map<number, Secondary>();
  /** This node's id, in a cluster. */
  node: string | undefined;
  /** The moves that are under way, by leg id. */
  readonly moves = new Map<string, Move>();
  /** The legs whose relay was lost and that may yet move to another, with the cause and its time. */
  readonly stranded = new Map<string, { detail: string; at: number }>();
  /** The offer of each WHIP and WHEP leg, by leg id, for its ICE restarts. They are not stored. */
  readonly offers = new Map<string, string>();
  /** The captures that are being sent from this node, which a handover would cut short. */
  readonly captures = new Set<object>();
  /** True while the room is being handed to another node, and `handedOver` once it has been. */
  leaving = false;
  handedOver = false;
  closed = false;
  private lastChange: Promise<unknown> = Promise.resolve();

  constructor(
    public description: RoomDescription,
    readonly worker: MediaWorker,
    readonly createdAt: string = new Date().toISOString(),
  ) {}

  get id(): string {
    return this.description.id;
  }

  /** The workers of the primary relay and of each secondary. */
  get workers(): RelayWorker[] {
    return [this.worker, ...[...this.secondaries.values()].map(({ worker }) => worker)];
  }

  workerOf({ place }: Pick<LegRecord, 'place'>): RelayWorker {
    const worker = place ? this.secondaries.get(place.relay)?.worker : this.worker;
    if (!worker) throw new WorkerDown();
    return worker;
  }

  /** Calls the worker of a leg's relay, or of a move's. */
  async call<Method extends HostMethod>(
    subject: Pick<LegRecord, 'place'>,
    method: Method,
    ...args: HostArguments<Method>
  ): Promise<HostResult<Method>> {
    return this.workerOf(subject).call(method, ...args);
  }

  hasRelay(place: Place | undefined): boolean {
    return !place || this.secondaries.has(place.relay);
  }

  /** Counts the legs on a relay, and those moving to it. */
  countAt(place: Place | undefined): number {
    return [...this.legs.values(), ...this.moves.values()].filter(
      (each) => each.place?.relay === place?.relay,
    ).length;
  }

  /** Notes that no relay runs a leg. No secondary has the number 0, so nothing can open it where it was. */
  strand(id: string, detail: string): void {
    const leg = this.leg(id);
    const { worker = this.worker.index, node = this.node } = leg.place ?? {};
    this.legs.set(id, { ...leg, place: { relay: 0, worker, node } });
    this.stranded.set(id, { detail, at: performance.now() });
  }

  /** Forgets a leg's move, and closes its standby leg. A relay that cannot be told has lost that already. */
  dropMove(leg: string): void {
    const move = this.moves.get(leg);
    this.moves.delete(leg);
    if (move) this.call(move, 'closeStandbyLeg', this.id, leg).catch(() => {});
  }

  legsAt(place: Place | undefined): LegRecord[] {
    return [...this.legs.values()].filter((leg) => leg.place?.relay === place?.relay);
  }

  /** Closes a secondary relay and its trunk. Failures are ignored, as an end that is down has lost both. */
  closeRelay({ place, worker }: Secondary): void {
    this.secondaries.delete(place.relay);
    void Promise.allSettled([
      worker.call('closeRoom', this.id),
      this.worker.call('closeTrunk', this.id, place.relay),
    ]);
  }

  leg(id: string): LegRecord {
    const leg = this.legs.get(id);
    if (!leg) throw new Refusal('not-found', `Room "${this.id}" has no leg "${id}".`);
    return leg;
  }

  /** Runs one change at a time, because a leg is negotiated against all the others of its room. */
  change<Result>(task: () => Promise<Result>): Promise<Result> {
    const result = this.lastChange.then(() => {
      if (this.handedOver) throw new RoomMoved(this.id);
      if (this.closed) throw noSuchRoom(this.id);
      return task();
    });
    this.lastChange = result.catch(() => {});
    return result;
  }
}

export function noSuchRoom(id: string): Refusal {
  return new Refusal('not-found', `There is no room "${id}".`);
}

/** Ignores the error of acting on a room or leg that has just ended, or whose worker has died. */
export function ignoreGone(error: unknown): void {
  if (error instanceof WorkerDown || (error instanceof Refusal && error.kind === 'not-found')) return;
  throw error;
}

export function ignoreRefusal(error: unknown): undefined {
  if (error instanceof Refusal) return undefined;
  throw error;
}
