import { isIP } from 'node:net';
import type { FastifyBaseLogger } from 'fastify';
import { Refusal } from '../../base/refusal.ts';
import type { Negotiation } from '../../negotiation/index.ts';
import { isLive } from '../../negotiation/sdp/model.ts';
import type { MediaWorker } from '../../plane/media-worker.ts';
import { WorkerDown } from '../../plane/thread.ts';
import { isWildcard } from '../addresses.ts';
import type { Events } from '../events.ts';
import {
  ignoreGone,
  type LegRecord,
  type Place,
  type RelayWorker,
  type RoomRecord,
  type Secondary,
} from '../service/records.ts';
import type { Rooms } from '../service/rooms.ts';
import type { Settings } from '../settings.ts';
import { isLinked, link } from './link.ts';
import type { Peer } from './peer.ts';

/** A worker this busy takes no new relay, and no more legs of a room that has some there. */
const BUSY = 0.75;
/** Splitting a room smaller than this costs more than it saves. */
const WORTH_SPLITTING = 10;
/** Relay 0 is the primary, and a relay's number is one byte of an SSRC. */
const MAX_SECONDARIES = 255;
const CHECK_MS = 2000;
/** After a failure a room stays as it is for this long, in ms, so that not every join waits for another. */
const RETRY_MS = 10_000;

/** Data channels do not cross links, so the legs that have them must share a relay. */
export class Misplaced extends Refusal {
  constructor() {
    super(
      'conflict',
      "The room's data channels are on another relay than this leg. Create the leg again, with them.",
    );
  }
}

export function spareWorker(workers: readonly MediaWorker[]): MediaWorker | undefined {
  return workers.filter(({ ready, load }) => ready && load < BUSY).sort((a, b) => a.load - b.load)[0];
}

/** Where other relays reach this node's. An announced address is often a NAT's, so it is the last resort. */
export function linkAddressOf({ mediaAddress, advertise, announce }: Settings): string {
  if (!isWildcard(mediaAddress)) return mediaAddress;
  const host = advertise ? new URL(advertise).hostname.replace(/^\[|\]$/g, '') : '';
  return isIP(host) === isIP(mediaAddress) ? host : announce;
}

export interface RelaysContext {
  readonly settings: Settings;
  readonly rooms: Rooms;
  readonly events: Events;
  readonly workers: readonly MediaWorker[];
  /** Links need SRTP. */
  readonly native: boolean;
  readonly log: FastifyBaseLogger;
  /** The other nodes that could take a relay, the least loaded first. */
  peers(): Peer[];
}

/** Spreads this node's rooms over workers and nodes as they grow, and draws them in as they shrink. */
export class Relays {
  private readonly address: string;
  private readonly failedAt = new WeakMap<RoomRecord, number>();
  private readonly checking = new WeakSet<RoomRecord>();
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly context: RelaysContext) {
    this.address = linkAddressOf(context.settings);
    context.events.subscribe((event, isOwn) => {
      const room = isOwn && event.type === 'leg.left' && context.rooms.find(event.room);
      if (room && room.secondaries.size > 0) this.inTurn(room, async () => this.tidy(room));
    });
  }

  /** Links the relays that were restored, and from then on watches every link. */
  async start(): Promise<void> {
    const { rooms } = this.context;
    await Promise.all(rooms.all().map((room) => this.relink(room, () => true)));
    this.timer = setInterval(() => {
      for (const room of rooms.all()) this.check(room);
    }, CHECK_MS).unref();
  }

  stop(): void {
    clearInterval(this.timer);
  }

  /** Where a new leg goes; undefined for the primary. Call within a change of the room. */
  async choose(room: RoomRecord, negotiation: Negotiation): Promise<Secondary | undefined> {
    if (room.description.mode === 'mixer' || !this.context.native) return undefined;
    const fellow = hasData(negotiation) && fellowOf(room);
    if (fellow) return fellow.place && room.secondaries.get(fellow.place.relay);
    const relays = [undefined, ...room.secondaries.values()].map((secondary) => ({
      secondary,
      worker: secondary?.worker ?? room.worker,
      legs: room.legsAt(secondary?.place).length,
    }));
    const usable = relays.filter(({ secondary, worker }) => !secondary || worker.ready);
    const roomy = usable.find(
      ({ worker, legs }) =>
        legs < this.context.settings.legsPerWorker && (worker.load < BUSY || legs < WORTH_SPLITTING),
    );
    if (roomy) return roomy.secondary;
    // With nowhere to grow, a crowded relay is better than a refusal.
    return (await this.grow(room)) ?? usable.sort((a, b) => a.legs - b.legs)[0]?.secondary;
  }

  /** Throws if `negotiation` has data channels, and the leg may not have them where it is. */
  checkData(room: RoomRecord, leg: LegRecord, negotiation: Negotiation): void {
    const fellow = hasData(negotiation) && fellowOf(room);
    if (fellow && fellow.place?.relay !== leg.place?.relay) throw new Misplaced();
  }

  /** Closes the secondaries that have no leg. Call within a change of the room. */
  tidy(room: RoomRecord): void {
    for (const secondary of room.secondaries.values()) {
      if (room.legsAt(secondary.place).length === 0)
        this.context.rooms.closeSecondary(room, secondary, 'empty');
    }
  }

  /** Links the relays of `worker`, which has been replaced, again. */
  async onReplaced(worker: MediaWorker): Promise<void> {
    const relink = (room: RoomRecord): Promise<void> =>
      this.relink(room, (secondary) => room.worker === worker || secondary.worker === worker);
    await Promise.all(this.context.rooms.all().map(relink));
  }

  /** Ends the legs of the relays that `doomed` picks. */
  lose(doomed: (room: RoomRecord, place: Place) => boolean, detail: string): void {
    for (const room of this.context.rooms.all()) {
      for (const secondary of room.secondaries.values()) {
        if (doomed(room, secondary.place)) this.inTurn(room, async () => this.drop(room, secondary, detail));
      }
    }
  }

  private async grow(room: RoomRecord): Promise<Secondary | undefined> {
    const { workers, settings, peers, log } = this.context;
    const resting = Date.now() - (this.failedAt.get(room) ?? 0) < RETRY_MS;
    if (resting || room.secondaries.size >= MAX_SECONDARIES) return undefined;
    const worker = spareWorker(workers.filter((candidate) => !room.workers.includes(candidate)));
    try {
      if (worker) {
        await worker.call('putRoom', room.description);
        return await this.add(room, worker, undefined, {
          announce: settings.announce,
          linkAddress: this.address,
        });
      }
      for (const peer of peers()) {
        const remote = await peer.host(room.description).catch(ignoreRefusal);
        if (remote) return await this.add(room, remote, peer.id, peer.report);
      }
    } catch (err) {
      this.failedAt.set(room, Date.now());
      log.warn({ room: room.id, err }, 'A room could not spread to another relay');
    }
    return undefined;
  }

  private async add(
    room: RoomRecord,
    worker: RelayWorker,
    node: string | undefined,
    { announce, linkAddress }: Pick<Secondary, 'announce' | 'linkAddress'>,
  ): Promise<Secondary> {
    // A leg may still name a relay that a restart has lost.
    const named = new Set([...room.legs.values()].map(({ place }) => place?.relay));
    let relay = 1;
    while (room.secondaries.has(relay) || named.has(relay)) relay++;
    const secondary = { place: { relay, worker: worker.index, node }, worker, announce, linkAddress };
    try {
      await link(room, this.address, secondary);
    } catch (error) {
      room.unlink(secondary);
      throw error;
    }
    this.context.rooms.keepSecondary(room, secondary);
    return secondary;
  }

  private check(room: RoomRecord): void {
    const adrift = ({ place }: LegRecord): boolean =>
      place !== undefined && !room.secondaries.has(place.relay);
    if (this.checking.has(room) || (room.secondaries.size === 0 && ![...room.legs.values()].some(adrift)))
      return;
    this.checking.add(room);
    this.inTurn(room, async () => {
      this.checking.delete(room);
      for (const { id } of [...room.legs.values()].filter(adrift)) {
        this.context.rooms.forgetLeg(room, id, 'relay-lost', 'Its relay did not outlast a restart.');
      }
      for (const secondary of room.secondaries.values()) {
        // A worker that is down is linked again when it is replaced.
        if ((await isLinked(room, secondary).catch(ignoreGone)) === false) await this.mend(room, secondary);
      }
    });
  }

  private async relink(room: RoomRecord, picked: (secondary: Secondary) => boolean): Promise<void> {
    if (room.secondaries.size === 0) return;
    const mendAll = (): Promise<unknown> =>
      Promise.all([...room.secondaries.values()].filter(picked).map((each) => this.mend(room, each)));
    await room.change(mendAll).catch(ignoreGone);
  }

  private async mend(room: RoomRecord, secondary: Secondary): Promise<void> {
    await link(room, this.address, secondary).catch((error: Error) => {
      if (!(error instanceof WorkerDown)) this.drop(room, secondary, error.message);
    });
  }

  private drop(room: RoomRecord, secondary: Secondary, detail: string): void {
    const { rooms } = this.context;
    if (room.secondaries.get(secondary.place.relay) !== secondary) return;
    rooms.closeSecondary(room, secondary, 'lost');
    for (const { id } of room.legsAt(secondary.place)) rooms.forgetLeg(room, id, 'relay-lost', detail);
  }

  private inTurn(room: RoomRecord, task: () => Promise<void>): void {
    room
      .change(task)
      .catch(ignoreGone)
      .catch((err: unknown) =>
        this.context.log.error({ err, room: room.id }, "Tending a room's relays failed"),
      );
  }
}

/** An offer of Weir's counts before it is answered. */
function hasData({ leg, pending }: Negotiation): boolean {
  return leg.data !== undefined || (pending?.lines.some((line) => isLive(line) && line.sctp) ?? false);
}

/** A leg that has data channels. */
function fellowOf(room: RoomRecord): LegRecord | undefined {
  return [...room.legs.values()].find(({ negotiation }) => hasData(negotiation));
}

export function ignoreRefusal(error: unknown): undefined {
  if (error instanceof Refusal) return undefined;
  throw error;
}
