import { isIP } from 'node:net';
import type { FastifyBaseLogger } from 'fastify';
import type { Reach } from '../../../negotiation/index.ts';
import type { MediaWorker } from '../../../plane/media-worker.ts';
import { WorkerDown } from '../../../plane/thread.ts';
import type { RoomDescription } from '../../../room/description.ts';
import { isWildcard } from '../../../transport/networks.ts';
import type { Events } from '../../events.ts';
import type { Settings } from '../../settings.ts';
import type { Drain } from '../drain.ts';
import {
  ignoreGone,
  ignoreRefusal,
  type LegRecord,
  type Place,
  type RelayWorker,
  type RoomRecord,
  type Secondary,
} from '../records.ts';
import type { Rooms } from '../rooms.ts';
import { connectTrunk, findSilentTrunks, waitForData } from './trunks.ts';

/** A worker this busy takes no new relay, and no more legs of a room that has some there. */
const BUSY = 0.75;
/** Splitting a room smaller than this costs more than it saves. */
const WORTH_SPLITTING = 10;
/** Relay 0 is the primary, and a relay's number is one byte of an SSRC. */
const MAX_SECONDARIES = 255;
const CHECK_MS = 2000;
/**
 * After a failure to add a relay, a room does not try again for this long, in ms. Otherwise every new leg
 * would wait for a failing attempt.
 */
const RETRY_MS = 10_000;

export function spareWorker(workers: readonly MediaWorker[]): MediaWorker | undefined {
  return workers.filter(({ ready, load }) => ready && load < BUSY).sort((a, b) => a.load - b.load)[0];
}

/**
 * The address at which other relays reach this node. The announced address is the last resort, as it often
 * belongs to a NAT.
 */
export function trunkAddressOf({ mediaAddress, advertise, announce }: Settings): string {
  if (!isWildcard(mediaAddress)) return mediaAddress;
  const host = advertise ? new URL(advertise).hostname.replace(/^\[|\]$/g, '') : '';
  return isIP(host) === isIP(mediaAddress) ? host : announce;
}

/** Another node, which can run a secondary relay of a room. */
export interface RelayNode {
  readonly id: string;
  readonly report: { announce: string; reach?: Reach; linkAddress: string };
  host(room: RoomDescription): Promise<RelayWorker>;
}

export interface RelaysContext {
  readonly settings: Settings;
  readonly rooms: Rooms;
  readonly events: Events;
  readonly drain: Drain;
  readonly workers: readonly MediaWorker[];
  /** Whether the addon is loaded. Trunks need it for SRTP. */
  readonly native: boolean;
  readonly log: FastifyBaseLogger;
  /** The other nodes that could take a relay, the least loaded first. */
  peers(room: RoomRecord): RelayNode[];
}

/**
 * Adds relays to this node's rooms as they grow, on other workers and nodes, and closes relays that become
 * empty.
 */
export class Relays {
  private readonly address: string;
  private readonly failedAt = new WeakMap<RoomRecord, number>();
  private readonly checking = new WeakSet<RoomRecord>();
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly context: RelaysContext) {
    this.address = trunkAddressOf(context.settings);
    context.events.subscribe((event, isOwn) => {
      const room = isOwn && event.type === 'leg.left' && context.rooms.find(event.room);
      if (room && room.secondaries.size > 0) this.enqueue(room, async () => this.tidy(room));
    });
  }

  /** Connects the trunks of the restored relays, and starts checking every trunk periodically. */
  async start(): Promise<void> {
    const { rooms } = this.context;
    await Promise.all(rooms.all().map((room) => this.reconnectTrunks(room, () => true)));
    this.timer = setInterval(() => {
      for (const room of rooms.all()) this.check(room);
    }, CHECK_MS).unref();
  }

  stop(): void {
    clearInterval(this.timer);
  }

  /** Chooses the relay for a new leg; undefined is the primary. Call it inside `room.change`. */
  async choose(room: RoomRecord): Promise<Secondary | undefined> {
    const place = (await this.findSpace(room))?.place;
    return place && room.secondaries.get(place.relay);
  }

  /**
   * Finds or opens a relay that takes legs. Returns undefined if there is none, as in a drain with no other
   * node.
   */
  async findSpace(room: RoomRecord): Promise<{ place: Place | undefined } | undefined> {
    const { native, drain } = this.context;
    if (!native) return undefined;
    // In a drain, a leg is better off waiting for a busy node than staying on this one.
    const answering = [...room.secondaries.values()].filter(({ worker }) => !worker.busy || drain.deadline);
    const usable = [{ place: undefined, worker: room.worker }, ...answering]
      .filter(({ place, worker }) => this.takesLegs(room, place) && (!place || worker.ready))
      .map(({ place, worker }) => ({ place, worker, legs: room.countAt(place) }));
    // Each relay of a mixer decodes every source, so a mixer has a second one only while it moves.
    const hasSpace = ({ worker, legs }: (typeof usable)[number]): boolean =>
      room.description.mode === 'mixer' ||
      (legs < this.context.settings.legsPerWorker && (worker.load < BUSY || legs < WORTH_SPLITTING));
    // If no relay can be added, the leg goes to the emptiest one and is not refused.
    return usable.find(hasSpace) ?? (await this.grow(room)) ?? usable.sort((a, b) => a.legs - b.legs)[0];
  }

  /** Whether a relay exists, and is on a node that is not draining. */
  takesLegs(room: RoomRecord, place: Place | undefined): boolean {
    if (place?.node) return room.secondaries.get(place.relay)?.worker.ready ?? false;
    return room.hasRelay(place) && !this.context.drain.deadline;
  }

  /** Keeps the room from opening another relay for a while. */
  backOff(room: RoomRecord): void {
    this.failedAt.set(room, Date.now());
  }

  /** Closes the secondary relays that have no leg. Call it inside `room.change`. */
  tidy(room: RoomRecord): void {
    for (const secondary of room.secondaries.values()) {
      if (room.countAt(secondary.place) > 0) continue;
      const hasReaders = [...room.legs.values()].some(({ negotiation }) => negotiation.leg.data);
      if (hasReaders) void this.guard(room, this.closeWhenSettled(room, secondary));
      else this.closeIfEmpty(room, secondary);
    }
  }

  /** Reconnects the trunks of a worker that has been replaced after a crash. */
  async onReplaced(worker: MediaWorker): Promise<void> {
    const reconnectTrunks = (room: RoomRecord): Promise<void> =>
      this.reconnectTrunks(room, (secondary) => room.worker === worker || secondary.worker === worker);
    await Promise.all(this.context.rooms.all().map(reconnectTrunks));
  }

  /** Closes the relays that `isLost` selects, and ends their legs. */
  lose(isLost: (room: RoomRecord, place: Place) => boolean, detail: string): void {
    for (const room of this.context.rooms.all()) {
      for (const secondary of room.secondaries.values()) {
        if (isLost(room, secondary.place)) this.enqueue(room, async () => this.drop(room, secondary, detail));
      }
    }
  }

  /** The last messages of a leg's data channels were acknowledged, so its relay stays until they have crossed. */
  private async closeWhenSettled(room: RoomRecord, secondary: Secondary): Promise<void> {
    await waitForData(room, secondary.worker);
    await room.change(async () => this.closeIfEmpty(room, secondary));
  }

  private closeIfEmpty(room: RoomRecord, secondary: Secondary): void {
    const { place } = secondary;
    if (room.secondaries.get(place.relay) === secondary && room.countAt(place) === 0)
      this.context.rooms.closeSecondary(room, secondary, 'empty');
  }

  private async grow(room: RoomRecord): Promise<Secondary | undefined> {
    const { workers, settings, peers, drain, log } = this.context;
    const backingOff = Date.now() - (this.failedAt.get(room) ?? 0) < RETRY_MS;
    if (backingOff || room.secondaries.size >= MAX_SECONDARIES) return undefined;
    const worker = drain.deadline
      ? undefined
      : spareWorker(workers.filter((each) => !room.workers.includes(each)));
    const onFailure = (err: unknown): undefined => {
      this.backOff(room);
      log.warn({ room: room.id, err }, 'A room could not spread to another relay');
    };
    if (worker) {
      const addresses = { announce: settings.announce, trunkAddress: this.address };
      return worker
        .call('putRoom', room.description)
        .then(() => this.add(room, worker, undefined, addresses))
        .catch(onFailure);
    }
    for (const peer of peers(room)) {
      const { announce, reach, linkAddress: trunkAddress } = peer.report;
      const added = await peer
        .host(room.description)
        .then((remote) => this.add(room, remote, peer.id, { announce, reach, trunkAddress }), ignoreRefusal)
        .catch(onFailure);
      if (added) return added;
    }
    return undefined;
  }

  private async add(
    room: RoomRecord,
    worker: RelayWorker,
    node: string | undefined,
    addresses: Pick<Secondary, 'announce' | 'reach' | 'trunkAddress'>,
  ): Promise<Secondary> {
    // A number is not reused while a leg still refers to it, as one may after a restart has lost its relay.
    const named = new Set([...room.legs.values(), ...room.moves.values()].map(({ place }) => place?.relay));
    let relay = 1;
    while (room.secondaries.has(relay) || named.has(relay)) relay++;
    const secondary = { place: { relay, worker: worker.index, node }, worker, ...addresses };
    try {
      await connectTrunk(room, this.address, secondary);
    } catch (error) {
      room.closeRelay(secondary);
      throw error;
    }
    this.context.rooms.keepSecondary(room, secondary);
    return secondary;
  }

  private check(room: RoomRecord): void {
    const hasNoRelay = ({ id, place }: LegRecord): boolean => !room.hasRelay(place) && !room.stranded.has(id);
    const forgetOrphans = async (): Promise<void> => {
      for (const { id } of [...room.legs.values()].filter(hasNoRelay)) {
        this.context.rooms.forgetLeg(room, id, 'relay-lost', 'Its relay did not outlast a restart.');
      }
    };
    if ([...room.legs.values()].some(hasNoRelay)) this.enqueue(room, forgetOrphans);
    if (room.secondaries.size === 0 || this.checking.has(room)) return;
    this.checking.add(room);
    void this.guard(room, this.mendTrunks(room)).finally(() => this.checking.delete(room));
  }

  /** The first look is taken outside `room.change`, so that a slow node does not hold up the room's requests. */
  private async mendTrunks(room: RoomRecord): Promise<void> {
    if ((await findSilentTrunks(room)).length === 0) return;
    // A change that was under way may have been making those trunks.
    await room.change(async () => {
      const silent = await findSilentTrunks(room);
      await Promise.all(silent.map((secondary) => this.reconnectTrunk(room, secondary)));
    });
  }

  private async reconnectTrunks(room: RoomRecord, picked: (secondary: Secondary) => boolean): Promise<void> {
    if (room.secondaries.size === 0) return;
    const reconnectAll = (): Promise<unknown> =>
      Promise.all(
        [...room.secondaries.values()].filter(picked).map((each) => this.reconnectTrunk(room, each)),
      );
    await room.change(reconnectAll).catch(ignoreGone);
  }

  /** Gives a relay a new trunk, or closes the relay if that fails. Call it inside `room.change`. */
  async reconnectTrunk(room: RoomRecord, secondary: Secondary): Promise<void> {
    await connectTrunk(room, this.address, secondary).catch((error: Error) => {
      if (!(error instanceof WorkerDown)) this.drop(room, secondary, error.message);
    });
  }

  private drop(room: RoomRecord, secondary: Secondary, detail: string): void {
    const { rooms, drain } = this.context;
    if (room.secondaries.get(secondary.place.relay) !== secondary) return;
    rooms.closeSecondary(room, secondary, 'lost');
    for (const { id, signalling } of room.legsAt(secondary.place)) {
      // A leg that is part of a move can still go to another relay, or come back to this node.
      if (room.moves.has(id) || (drain.deadline && signalling === undefined)) room.strand(id, detail);
      else rooms.forgetLeg(room, id, 'relay-lost', detail);
    }
  }

  private enqueue(room: RoomRecord, task: () => Promise<void>): void {
    void this.guard(room, room.change(task));
  }

  private guard(room: RoomRecord, work: Promise<void>): Promise<void> {
    return work
      .catch(ignoreGone)
      .catch((err: unknown) =>
        this.context.log.error({ err, room: room.id }, "Tending a room's relays failed"),
      );
  }
}
