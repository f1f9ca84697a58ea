import type { Timer } from '../../base/timeline.ts';
import type { LegContext } from '../../leg/context.ts';
import type { LegDescription } from '../../leg/description.ts';
import type { Leg } from '../../leg/leg.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { TransportSet } from '../../transport/transport.ts';
import type { CascadeHooks } from '../mode.ts';
import type { StreamPause } from '../pause/stream-pause.ts';
import type { TrunkDescription } from './description.ts';
import { type FlowId, FlowIds, PRIMARY } from './flow-ids.ts';
import { Mirror } from './mirror.ts';
import { type Hub, Neighbour } from './neighbour.ts';
import type { Floor } from './signals.ts';

const TICK_MS = 1000;

export interface CascadeContext extends LegContext {
  readonly legs: ReadonlyMap<string, Leg>;
  putStandIn(description: LegDescription, links: TransportSet): Leg;
  closeLeg(id: string): void;
  adoptSpeaker(leg: Leg): void;
}

/**
 * One relay's part in a room that spans several, in a star. Every stream here, its own legs' or a stand-in's,
 * is offered to each neighbour but the one that it came from.
 */
export class Cascade implements CascadeHooks, Hub {
  readonly mirrors = new Map<FlowId, Mirror>();
  /** By the secondary's number. */
  private readonly neighbours = new Map<number, Neighbour>();
  private readonly standIns = new WeakSet<Leg>();
  private readonly demands = new Map<ReceiveStream, StreamPause>();
  private ids = new FlowIds(PRIMARY);
  private floor: Floor = { type: 'speaker', leg: '', term: 0 };
  private readonly timer: Timer;

  constructor(private readonly room: CascadeContext) {
    this.timer = room.timeline.timer(() => this.tick());
  }

  /** Returns this end's port. Under new keys, it is a new link. */
  putTrunk(description: TrunkDescription): number {
    const { relay, end, localKey } = description;
    const known = this.neighbours.get(relay);
    if (known?.description.localKey === localKey) {
      known.trunk.update(description);
      return known.trunk.port;
    }
    this.closeTrunk(relay);
    const neighbour = new Neighbour(this.room, description, this);
    if (this.neighbours.size === 0) this.ids = new FlowIds(end === 'primary' ? PRIMARY : relay);
    for (const [stream, demand] of this.demands) if (!stream.tap) this.mirror(stream, demand, false);
    this.neighbours.set(relay, neighbour);
    for (const mirror of this.mirrors.values()) neighbour.offer(mirror, false);
    neighbour.trunk.signals.send(this.floor);
    if (!this.timer.armed) this.timer.after(TICK_MS);
    return neighbour.trunk.port;
  }

  isTrunkUp(relay: number): boolean {
    return this.neighbours.get(relay)?.trunk.up ?? false;
  }

  closeTrunk(relay: number): void {
    const neighbour = this.neighbours.get(relay);
    if (!neighbour) return;
    for (const leg of neighbour.standIns.values()) this.closeStandIn(leg);
    for (const mirror of this.mirrors.values()) mirror.withdraw(neighbour.trunk);
    neighbour.trunk.close();
    this.neighbours.delete(relay);
    if (this.neighbours.size > 0) return;
    for (const mirror of this.mirrors.values()) mirror.close();
    this.timer.cancel();
  }

  isStandIn(leg: Leg): boolean {
    return this.standIns.has(leg);
  }

  /** Call before the leg can cause any event. */
  noteStandIn(leg: Leg): void {
    this.standIns.add(leg);
  }

  legChanged(leg: Leg): void {
    for (const neighbour of this.neighbours.values()) neighbour.legChanged(leg);
    for (const { tap } of leg.streams) if (tap instanceof Mirror) tap.refresh();
  }

  legClosed(leg: Leg): void {
    this.ids.forget(leg);
    for (const neighbour of this.neighbours.values()) neighbour.legClosed(leg);
  }

  demandChanged(stream: ReceiveStream, demand: StreamPause | undefined): void {
    if (demand) this.demands.set(stream, demand);
    else this.demands.delete(stream);
    if (this.neighbours.size === 0) return;
    const source = this.sourceOf(stream.session.leg)?.importOf(stream);
    source?.setDemand(demand);
    if (stream.tap instanceof Mirror) stream.tap.setDemand(demand);
    else if (demand) this.mirror(stream, demand, source?.offer.flowing ?? true);
  }

  speakerElected({ id }: Leg): void {
    this.giveFloor({ type: 'speaker', leg: id, term: this.floor.term + 1 });
  }

  onSpeaker(from: Neighbour, floor: Floor): void {
    const { term, leg: id } = this.floor;
    if (floor.term < term || (floor.term === term && floor.leg <= id)) return;
    this.giveFloor(floor, from);
    const leg = this.room.legs.get(floor.leg);
    if (leg) this.room.adoptSpeaker(leg);
  }

  /** A leg that has come back on another relay may be heard of before its leaving is. */
  putStandIn(from: Neighbour, description: LegDescription, links: TransportSet): Leg | undefined {
    const holder = this.room.legs.get(description.id);
    if (holder && !this.isStandIn(holder)) return undefined;
    if (holder && this.sourceOf(holder) !== from) this.closeStandIn(holder);
    return this.room.putStandIn(description, links);
  }

  closeStandIn({ id }: Leg): void {
    this.room.closeLeg(id);
  }

  close(): void {
    for (const relay of this.neighbours.keys()) this.closeTrunk(relay);
  }

  private sourceOf(leg: Leg): Neighbour | undefined {
    if (!this.isStandIn(leg)) return undefined;
    return [...this.neighbours.values()].find(({ standIns }) => standIns.get(leg.id) === leg);
  }

  /** The primary passes a secondary's stream on under the id that it came with. */
  private mirror(stream: ReceiveStream, demand: StreamPause, flowing: boolean): void {
    const source = this.sourceOf(stream.session.leg);
    const flow = source ? source.importOf(stream)?.offer.flow : this.ids.take(stream);
    if (flow === undefined) return;
    const mirror = new Mirror(stream, flow, () => {
      this.mirrors.delete(flow);
      this.ids.release(flow);
    });
    this.mirrors.set(flow, mirror);
    mirror.setDemand(demand);
    for (const neighbour of this.neighbours.values()) neighbour.offer(mirror, flowing);
  }

  private giveFloor(floor: Floor, from?: Neighbour): void {
    this.floor = floor;
    for (const neighbour of this.neighbours.values())
      if (neighbour !== from) neighbour.trunk.signals.send(floor);
  }

  private tick(): void {
    for (const { trunk, imports } of this.neighbours.values()) {
      trunk.signals.acknowledge();
      for (const each of imports.values()) each.keepAlive();
    }
    // Nothing tells of a picture's size being learned.
    for (const mirror of this.mirrors.values()) mirror.refresh();
    this.timer.after(TICK_MS);
  }
}
