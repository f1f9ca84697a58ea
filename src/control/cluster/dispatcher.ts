import { Refusal } from '../../base/refusal.ts';
import { DEFAULT_PAGE_SIZE, type NewRoom, type Page, type PageQuery, type Room } from '../schemas.ts';
import type { Rooms } from '../service/rooms.ts';
import type { Cluster } from './cluster.ts';
import { NodeDown } from './connection.ts';
import { byLoad } from './load.ts';
import type { Peer } from './peer.ts';

/** The owners that are remembered, for while Redis is down. */
const MAX_REMEMBERED = 20_000;

/** Finds the node that has a room, or is to have it. Undefined stands for this one. */
export class Dispatcher {
  private readonly owners = new Map<string, string>();

  constructor(
    private readonly cluster: Cluster,
    private readonly rooms: Rooms,
  ) {}

  /** `onDemand`: if there is no such room, the request will make it. */
  async locate(room: string, onDemand: boolean): Promise<Peer | undefined> {
    if (this.rooms.find(room)) return undefined;
    const { directory, id } = this.cluster;
    const owner = await this.ownerOf(room);
    if (owner !== undefined || !onDemand) return this.peerNamed(owner);
    return this.peerNamed(await directory.promise(room, this.leastLoaded()?.id ?? id).catch(() => id));
  }

  /** A taken id goes to its owner, which alone knows whether it still is. */
  async create(request: NewRoom): Promise<Room> {
    const owner = request.id === undefined ? this.checkCertain() : await this.ownerOf(request.id);
    const peer = owner === undefined ? this.leastLoaded() : await this.peerNamed(owner);
    if (!peer) return this.rooms.create(request);
    // Until its next report, so that a burst is spread.
    peer.report.rooms++;
    const connection = await peer.reach();
    const room = await connection.call('createRoom', request).catch((error: unknown) => {
      // It may have begun to drain since it reported. One that was lost may have made the room.
      const declined = error instanceof Refusal && error.kind === 'exhausted' && !(error instanceof NodeDown);
      if (!declined) throw error;
      peer.report.full = true;
      return owner === undefined && this.leastLoaded() ? this.create(request) : this.rooms.create(request);
    });
    if (room.node) this.remember(room.id, room.node);
    return room;
  }

  /** Refused while a node cannot be reached, as a list with rooms missing would mislead. */
  async list(query: PageQuery): Promise<Page<Room>> {
    const peers = [...this.cluster.membership.peers.values()];
    const theirs = await Promise.all(
      peers.map(async (peer) => (await peer.reach()).call('listRooms', query)),
    );
    const pages = [this.rooms.list(query), ...theirs];
    const all = pages.flatMap(({ items }) => items).sort((a, b) => (a.id < b.id ? -1 : 1));
    const items = all.slice(0, query.limit ?? DEFAULT_PAGE_SIZE);
    const more = all.length > items.length || pages.some(({ next }) => next !== undefined);
    return more ? { items, next: items.at(-1)?.id } : { items };
  }

  private leastLoaded(): Peer | undefined {
    const { available, report } = this.cluster;
    const best = available.find((peer) => !peer.report.full);
    return best && (report.draining || report.full || byLoad(best, { report }) < 0) ? best : undefined;
  }

  private async ownerOf(room: string): Promise<string | undefined> {
    const { directory, membership } = this.cluster;
    let failed = !membership.leased && membership.peers.size > 0;
    const lookUp = (): Promise<string | undefined> =>
      directory.ownerOf(room).catch(() => {
        failed = true;
        return undefined;
      });
    const owner = failed ? undefined : await lookUp();
    if (owner !== undefined) this.remember(room, owner);
    else if (failed || !membership.complete) return this.owners.get(room) ?? this.checkCertain(failed);
    else this.owners.delete(room);
    return owner;
  }

  /** A node that is alone knows of every room. */
  private checkCertain(failed = false): undefined {
    const { leased, complete, peers } = this.cluster.membership;
    if (peers.size === 0 || (leased && complete && !failed)) return undefined;
    throw new Refusal(
      'exhausted',
      "Redis cannot tell where the cluster's rooms are. Calls go on; try again shortly.",
    );
  }

  private async peerNamed(node: string | undefined): Promise<Peer | undefined> {
    const { id, membership } = this.cluster;
    if (node === undefined || node === id) return undefined;
    if (!membership.peers.has(node)) await membership.callRoll(undefined).catch(() => {});
    const peer = membership.peers.get(node);
    if (!peer) throw new NodeDown(node);
    return peer;
  }

  private remember(room: string, node: string): void {
    this.owners.delete(room);
    this.owners.set(room, node);
    if (this.owners.size > MAX_REMEMBERED) this.owners.delete(this.owners.keys().next().value as string);
  }
}
