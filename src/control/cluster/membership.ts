import { LEASE } from '../../storage/redis-store.ts';
import { ignoreRefusal } from '../service/records.ts';
import type { Directory, NodeReport, Roll } from './directory.ts';
import { Peer, type PeerContext } from './rpc/peer.ts';

/** A longer gap between two calls of the roll may have cost others their leases, in ms. */
const LONGEST_GAP = 3000;

export interface MembershipListener {
  onJoined(peer: Peer): void;
  onLost(peer: Peer): void;
}

/** The other nodes, as the roll in Redis has them. While that cannot be read, they stay as they were. */
export class Membership {
  readonly peers = new Map<string, Peer>();
  /** Whether the roll could be read, and this node held its lease, when it last looked. */
  leased = false;
  /** Whether every known node had a report on it. One that has not may have yet to tell a fresh Redis of its rooms. */
  complete = true;
  /** The nodes whose rooms are there to be taken. */
  dead: string[] = [];
  private closed = false;
  private steadySince = 0;
  private calledAt = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly directory: Directory,
    private readonly context: PeerContext,
    private readonly listener: MembershipListener,
  ) {}

  async callRoll(report: NodeReport | undefined): Promise<Roll> {
    try {
      const roll = await this.directory.callRoll(report);
      if (!this.closed) this.read(roll);
      return roll;
    } catch (error) {
      this.leased = false;
      this.dead = [];
      throw error;
    }
  }

  close(): void {
    this.closed = true;
    for (const peer of this.peers.values()) peer.close('This node is stopping.');
  }

  /** After an outage nobody has a lease, so none is missed until all have had a lease's time to return. */
  private read({ leased, nodes }: Roll): void {
    const now = performance.now();
    if (!this.leased || !leased || now - this.calledAt > LONGEST_GAP) this.steadySince = now;
    this.leased = leased;
    this.calledAt = now;
    const others = nodes.filter(({ id }) => id !== this.context.id);
    const alive = new Set(others.flatMap((node) => (node.leased ? node.id : [])));
    for (const { id, report } of others) if (report && alive.has(id)) this.note(id, report);

    const steady = now - this.steadySince >= LEASE;
    this.dead = steady ? others.flatMap(({ id }) => (alive.has(id) ? [] : id)) : [];
    for (const peer of steady ? this.peers.values() : []) {
      if (alive.has(peer.id)) continue;
      this.peers.delete(peer.id);
      peer.close('Its lease has ended.');
      this.listener.onLost(peer);
    }
    this.complete = [...this.peers.keys()].every((id) =>
      others.some((node) => node.id === id && node.report),
    );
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
