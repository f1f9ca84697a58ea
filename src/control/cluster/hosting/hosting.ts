import type { CheckpointState } from '../../../base/checkpoint.ts';
import { Refusal } from '../../../base/refusal.ts';
import type { LegDescription } from '../../../leg/description.ts';
import type { MediaWorker } from '../../../plane/media-worker.ts';
import type { HostArguments, HostMethod, LegCheckpoint, LegEnding } from '../../../plane/messages.ts';
import { WorkerDown } from '../../../plane/thread.ts';
import type { RoomDescription } from '../../../room/description.ts';
import type { MediaEvent } from '../../../room/events.ts';
import type { DestinationPolicy } from '../../../transport/destinations.ts';
import { checkDestinations } from '../../service/legs.ts';
import { spareWorker } from '../../service/relays/relays.ts';
import type { Incoming } from '../rpc/protocol.ts';
import { HostedCaptures } from './hosted-captures.ts';

/** How long a relay outlasts the draining node that owned its room, in ms. */
const ORPHAN_TIME = 30_000;

/**
 * Maps the id of each leg on a relay to its latest checkpoint, which goes with the leg if it or its room
 * moves.
 */
export type HostedLegs = Map<string, CheckpointState | undefined>;

interface Hosted {
  /** The connection from the node that owns the room. */
  primary: Incoming;
  /** The legs on each worker that runs a relay of the room. */
  readonly relays: Map<MediaWorker, HostedLegs>;
}

/** The secondary relays that this node runs for other nodes' rooms. Nothing of them is stored here. */
export class Hosting {
  private readonly rooms = new Map<string, Hosted>();
  /** The connections from nodes that are draining. */
  private readonly draining = new WeakSet<Incoming>();
  private readonly captures = new HostedCaptures();

  constructor(
    private readonly workers: readonly MediaWorker[],
    private readonly destinations: DestinationPolicy,
  ) {}

  get legCount(): number {
    let count = 0;
    for (const { relays } of this.rooms.values()) for (const legs of relays.values()) count += legs.size;
    return count;
  }

  has(room: string): boolean {
    return this.rooms.has(room);
  }

  async open(primary: Incoming, description: RoomDescription): Promise<number> {
    const { id } = description;
    if (this.rooms.get(id)?.primary !== primary) this.close(id, 'Another node has the room now.');
    const hosted = this.rooms.get(id) ?? { primary, relays: new Map() };
    const worker = spareWorker(this.workers.filter((candidate) => !hosted.relays.has(candidate)));
    if (!worker) throw new Refusal('exhausted', 'It has no worker to spare.');
    hosted.relays.set(worker, new Map());
    this.rooms.set(id, hosted);
    await worker.call('putRoom', description);
    return worker.index;
  }

  async drive(
    primary: Incoming,
    room: string,
    index: number,
    method: HostMethod,
    args: unknown[],
  ): Promise<unknown> {
    if (method === 'discardCapture') return this.captures.discard(args[0] as string);
    if (method === 'readCapture') return this.captures.read(args[0] as string);
    const hosted = this.rooms.get(room);
    const worker = this.workers[index];
    const legs = worker && hosted?.primary === primary ? hosted.relays.get(worker) : undefined;
    if (!worker || !legs) throw new WorkerDown();
    if (method === 'putLeg' || method === 'putStandbyLeg') {
      const description = args[1] as LegDescription;
      checkDestinations(this.destinations, description);
      legs.set(description.id, legs.get(description.id));
    } else if (['closeLeg', 'closeMovedLeg', 'closeStandbyLeg'].includes(method))
      legs.delete(args[1] as string);
    else if (method === 'closeRoom') this.forget(room, worker);
    else if (method === 'startCapture')
      return this.captures.start(primary, worker, args as HostArguments<typeof method>);
    return worker.call(method, ...(args as HostArguments<HostMethod>));
  }

  /** Keeps a checkpoint in memory. Returns false if its room is not hosted here. */
  keepCheckpoint({ room, leg, state }: LegCheckpoint): boolean {
    this.relayOf(room, leg)?.set(leg, state);
    return this.rooms.has(room);
  }

  checkpointOf(room: string, leg: string): CheckpointState | undefined {
    return this.relayOf(room, leg)?.get(leg);
  }

  /**
   * Stops hosting a room's relays without closing them, because this node now owns the room. `primary` is the
   * old owner's connection, unless that node is dead.
   */
  release(room: string, primary?: Incoming): ReadonlyMap<MediaWorker, HostedLegs> {
    if (primary && this.rooms.get(room)?.primary !== primary)
      this.close(room, 'Another node has the room now.');
    const relays = this.rooms.get(room)?.relays ?? new Map();
    this.rooms.delete(room);
    return relays;
  }

  /** Puts a room's relays under the room's new owner. Returns the ids of the legs on one of them. */
  reassign(primary: Incoming, room: string, index: number): string[] {
    const hosted = this.rooms.get(room);
    const legs = hosted?.relays.get(this.workers[index] as MediaWorker);
    if (!hosted || !legs) throw new WorkerDown();
    hosted.primary = primary;
    return [...legs.keys()];
  }

  onMediaEvent(event: MediaEvent): void {
    this.rooms.get(event.room)?.primary.tell('mediaEvent', event);
  }

  onLegEnded(ending: LegEnding): void {
    const hosted = this.rooms.get(ending.room);
    for (const legs of hosted?.relays.values() ?? []) legs.delete(ending.leg);
    hosted?.primary.tell('legEnded', ending);
  }

  onCrash(worker: MediaWorker): void {
    for (const room of this.rooms.keys()) this.lose(room, worker, 'Its media worker crashed.');
  }

  close(room: string, detail: string): void {
    for (const worker of this.rooms.get(room)?.relays.keys() ?? []) this.lose(room, worker, detail);
  }

  expectRooms(primary: Incoming): void {
    this.draining.add(primary);
  }

  /**
   * Closes the relays of a node that has disconnected, as nothing could control their legs any more. Those of
   * a draining node carry its calls, and run on until their rooms have had time to find a new owner.
   */
  onDisconnected(primary: Incoming): void {
    const closeAll = (): void => {
      for (const [room, hosted] of this.rooms) if (hosted.primary === primary) this.close(room, '');
    };
    if (this.draining.has(primary)) setTimeout(closeAll, ORPHAN_TIME).unref();
    else closeAll();
    this.captures.discardAll(primary);
  }

  private relayOf(room: string, leg: string): HostedLegs | undefined {
    return [...(this.rooms.get(room)?.relays.values() ?? [])].find((legs) => legs.has(leg));
  }

  private lose(room: string, worker: MediaWorker, detail: string): void {
    const hosted = this.rooms.get(room);
    if (!hosted?.relays.has(worker)) return;
    this.forget(room, worker);
    hosted.primary.tell('relayLost', room, worker.index, detail);
    // If the worker is down, the relay is already gone.
    worker.call('closeRoom', room).catch(() => {});
  }

  private forget(room: string, worker: MediaWorker): void {
    const relays = this.rooms.get(room)?.relays;
    relays?.delete(worker);
    if (relays?.size === 0) this.rooms.delete(room);
  }
}
