import { Refusal } from '../../../base/refusal.ts';
import { DEFAULT_PAGE_SIZE, type NewRoom, type Page, type PageQuery, type Room } from '../../schemas.ts';
import type { Rooms } from '../../service/rooms.ts';
import type { Cluster } from '../cluster.ts';
import { byLoad } from '../directory/load.ts';
import { NodeDown } from '../rpc/connection.ts';
import type { Peer } from '../rpc/peer.ts';

/** How many rooms' owners are cached, for routing requests while Redis is down. */
const MAX_REMEMBERED = 20_000;

/** Finds the node that owns a room, or that should create it. Undefined means this node. */
export class Dispatcher {
  private readonly owners = new Map<string, string>();

  constructor(
    private readonly cluster: Cluster,
    private readonly rooms: Rooms,
  ) {}

  /** Finds the room's owner. With `onDemand`, a missing room is assigned to the node that will create it. */
  async locate(room: string, onDemand: boolean): Promise<Peer | undefined> {
    if (this.rooms.find(room)) return undefined;
    const { directory, id } = this.cluster;
    const owner = await this.ownerOf(room);
    if (owner !== undefined || !onDemand) return this.peerNamed(owner);
    return this.peerNamed(await directory.reserve(room, this.leastLoaded()?.id ?? id).catch(() => id));
  }

  /**
   * Creates a room on the least loaded node. A request for an id in use goes to its owner, which alone knows
   * whether the room still exists.
   */
  async create(request: NewRoom): Promise<Room> {
    const owner = request.id === undefined ? undefined : await this.ownerOf(request.id);
    const peer = owner === undefined ? this.leastLoaded() : await this.peerNamed(owner);
    if (!peer) return this.rooms.create(request);
    // The room is counted until the node's next report, so that a burst of rooms is spread.
    peer.report.rooms++;
    const connection = await peer.reach();
    const room = await connection.call('createRoom', request).catch((error: unknown) => {
      // A node that began to drain since its report refuses, and another is tried. A node that disconnected
      // may have created the room, so that error is passed on.
      const declined = error instanceof Refusal && error.kind === 'exhausted' && !(error instanceof NodeDown);
      if (!declined) throw error;
      peer.report.full = true;
      return owner === undefined && this.leastLoaded() ? this.create(request) : this.rooms.create(request);
    });
    if (room.node) this.remember(room.id, room.node);
    return room;
  }

  /**
   * Lists the rooms of all nodes. It is refused while a node cannot be reached, as a partial list would
   * mislead.
   */
  async list(query: PageQuery): Promise<Page<Room>> {
    // A node that has finished its drain stays among the peers for a moment after it has gone.
    const peers = [...this.cluster.membership.peers.values()].filter((peer) => !peer.drained);
    const theirs = await Promise.all(
      peers.map(async (peer) => (await peer.reach()).call('listRooms', query)),
    );
    const pages = [this.rooms.list(query), ...theirs];
    // A room that is being handed over may be on the pages of both nodes.
    const byId = new Map(pages.flatMap(({ items }) => items).map((room) => [room.id, room]));
    const all = [...byId.values()].sort((a, b) => (a.id < b.id ? -1 : 1));
    // A node whose page was cut short may have rooms before the other nodes' later ones.
    const complete = all.filter(({ id }) => pages.every(({ next }) => next === undefined || id <= next));
    const items = complete.slice(0, query.limit ?? DEFAULT_PAGE_SIZE);
    const more = all.length > items.length || pages.some(({ next }) => next !== undefined);
    return more ? { items, next: items.at(-1)?.id } : { items };
  }

  private leastLoaded(): Peer | undefined {
    const { available, report } = this.cluster;
    const best = available.find((peer) => !peer.report.full);
    return best && (report.draining || report.full || byLoad(best, { report }) < 0) ? best : undefined;
  }

  /**
   * Returns undefined only if no node has the room, because a caller takes a 404 to mean that its call is
   * over.
   */
  private async ownerOf(room: string): Promise<string | undefined> {
    const { directory, membership } = this.cluster;
    const { leased, peers } = membership;
    // Without a lease the answer would not be certain, and a Redis that hangs would delay it.
    const entry =
      leased || peers.size === 0 ? await directory.lookUp(room, peers.keys()).catch(() => {}) : undefined;
    const isCertain = entry?.certain && (entry.owner !== undefined || membership.steady);
    const owner = isCertain ? entry.owner : await this.askPeers(room, entry?.certain ?? false);
    if (owner === undefined) this.owners.delete(room);
    else this.remember(room, owner);
    return owner;
  }

  /**
   * `isUnlisted`: the directory is complete as far as can be told, and so speaks for nodes that cannot be
   * asked.
   */
  private async askPeers(room: string, isUnlisted: boolean): Promise<string | undefined> {
    const peers = [...this.cluster.membership.peers.values()];
    let silent = false;
    const ask = async (peer: Peer): Promise<string> => {
      const answer = await peer.hasRoom(room);
      silent ||= answer === undefined;
      if (!answer) throw new Error('It is not known to have the room');
      return peer.id;
    };
    const owner = await Promise.any(peers.map(ask)).catch(() => undefined);
    if (owner !== undefined || !silent || isUnlisted) return owner;
    const remembered = this.owners.get(room);
    if (remembered !== undefined) return remembered;
    throw new Refusal(
      'exhausted',
      "Redis cannot tell where the cluster's rooms are. Calls go on; try again shortly.",
    );
  }

  private async peerNamed(node: string | undefined): Promise<Peer | undefined> {
    const { id, membership } = this.cluster;
    if (node === undefined || node === id) return undefined;
    if (!membership.peers.has(node)) await membership.readNodes(undefined).catch(() => {});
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
