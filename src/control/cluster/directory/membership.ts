import { LEASE } from '../../../storage/redis/scripts.ts';
import { ignoreRefusal } from '../../service/records.ts';
import { Peer, type PeerContext } from '../rpc/peer.ts';
import type { Directory, NodeList, NodeReport } from './directory.ts';

/**
 * If the node list is not read for this long, in ms, Redis may have been down and the other leases may have
 * ended with it.
 */
const LONGEST_GAP = 3000;

export interface MembershipListener {
  onJoined(peer: Peer): void;
  onLost(peer: Peer): void;
}

/** The other nodes, as Redis lists them. While the list cannot be read, they stay as they were. */
export class Membership {
  readonly peers = new Map<string, Peer>();
  /** Whether the last read of the list succeeded, and this node then held its lease. */
  leased = false;
  /** Whether that has been so for the length of a lease, in which every live node has listed its rooms. */
  steady = false;
  /** The nodes whose lease has ended, and whose rooms may be taken. */
  dead: string[] = [];
  /** When each peer's lease, as it was last seen, runs out. */
  private readonly leaseEnds = new Map<string, number>();
  private closed = false;
  private steadySince = 0;
  private calledAt = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly directory: Directory,
    private readonly context: PeerContext,
    private readonly listener: MembershipListener,
  ) {}

  async readNodes(report: NodeReport | undefined): Promise<NodeList> {
    try {
      const list = await this.directory.readNodes(report);
      if (!this.closed) this.read(list);
      return list;
    } catch (error) {
      this.leased = this.steady = false;
      this.dead = [];
      for (const peer of this.peers.values()) peer.busy = false;
      throw error;
    }
  }

  close(): void {
    this.closed = true;
    for (const peer of this.peers.values()) peer.close('This node is stopping.');
  }

  /**
   * Updates the peers from the list. After an outage of Redis no node has a lease, so none counts as lost
   * until the list has been readable for the length of a lease.
   */
  private read({ leased, nodes }: NodeList): void {
    const now = performance.now();
    if (!this.leased || !leased || now - this.calledAt > LONGEST_GAP) this.steadySince = now;
    this.leased = leased;
    this.calledAt = now;
    const others = nodes.filter(({ id }) => id !== this.context.id);
    const alive = new Set(others.flatMap((node) => (node.lease > 0 ? node.id : [])));
    for (const { id, report } of others) if (report && alive.has(id)) this.note(id, report);
    for (const peer of this.peers.values()) peer.busy = others.some(({ id, busy }) => busy && id === peer.id);
    for (const { id, lease } of others)
      if (lease > 0 && this.peers.has(id)) this.leaseEnds.set(id, now + lease);
    // Redis has evicted a lease that goes before its time while its node is still there. That node takes it again.
    for (const [id, end] of this.leaseEnds) {
      if (now >= end) this.leaseEnds.delete(id);
      else if (this.peers.get(id)?.connected) alive.add(id);
    }

    const steady = now - this.steadySince >= LEASE;
    this.steady = steady;
    this.dead = steady ? others.flatMap(({ id }) => (alive.has(id) ? [] : id)) : [];
    for (const peer of steady ? this.peers.values() : []) {
      if (alive.has(peer.id)) continue;
      this.peers.delete(peer.id);
      peer.close('Its lease has ended.');
      this.listener.onLost(peer);
    }
  }

  private note(id: string, report: NodeReport): void {
    const known = this.peers.get(id);
    const peer = known ?? new Peer(id, report, this.context);
    peer.report = report;
    this.peers.set(id, peer);
    if (!peer.connected) void peer.reach().catch(ignoreRefusal);
    if (!known) this.listener.onJoined(peer);
  }
}
