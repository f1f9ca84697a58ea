import type { Drops } from '../base/drops.ts';
import { Refusal } from '../base/refusal.ts';
import type { Datagram, Ecn } from '../wire/datagram.ts';
import { classify } from '../wire/demux.ts';
import { parseStun, type ReceivedStun } from '../wire/stun.ts';
import { AddressMap } from './address-map.ts';
import { DROP, UNSERVED } from './drops.ts';
import type { LocalNetwork } from './networks.ts';
import type { Address } from './udp/address.ts';
import type { DatagramHandler, Socket, Sockets, StreamListener, Streams } from './udp/sockets.ts';

/** What the shared port needs of a transport that uses it. */
export interface SharedPortUser {
  readonly onRtpPort: DatagramHandler;
  /** Handles a STUN message that names the transport's ufrag. The message has not been authenticated yet. */
  onCheck(message: ReceivedStun, source: Address, ecn: Ecn): void;
  /** The TCP connection from `source` has closed. */
  onDisconnect(source: Address): void;
}

/**
 * A worker's shared port. It finds the transport for a packet by its source address, and for an ICE check by
 * its ufrag.
 */
export class SharedPort implements StreamListener {
  readonly byAddress = new AddressMap<SharedPortUser>();
  readonly byUfrag = new Map<string, SharedPortUser>();

  /** The port has a socket on each address that media binds. */
  private readonly sockets = new Map<Sockets, Socket>();

  /** `drops` counts the packets that belong to no transport. */
  constructor(
    networks: readonly LocalNetwork[],
    port: number,
    private readonly drops: Drops,
    private readonly streams: Streams | undefined,
  ) {
    for (const sockets of new Set(networks.map((network) => network.sockets))) {
      const socket = sockets.bind(port, (datagram, source) => this.onPacket(datagram, source));
      if (!socket) throw new Refusal('exhausted', `The shared media port, UDP ${port}, is in use`);
      this.sockets.set(sockets, socket);
    }
    if (streams) streams.listener = this;
  }

  socketOn({ sockets }: LocalNetwork): Socket {
    return this.sockets.get(sockets) as Socket;
  }

  /**
   * Stops routing an address to a transport. It does nothing if another transport has taken the address
   * since.
   */
  leave(address: Address, user: SharedPortUser): void {
    if (this.byAddress.get(address) !== user) return;
    this.byAddress.delete(address);
    if (address.connection !== 0) this.streams?.close(address);
  }

  knows(peer: Address): boolean {
    return this.byAddress.get(peer) !== undefined;
  }

  onDisconnect(peer: Address): void {
    this.byAddress.get(peer)?.onDisconnect(peer);
  }

  onPacket(datagram: Datagram, source: Address): void {
    const kind = classify(datagram);
    if (kind === 'stun' && this.routeCheck(datagram, source)) return;
    const user = this.byAddress.get(source);
    if (user) user.onRtpPort(datagram, source);
    else this.drops.count(kind === 'rtp' || kind === 'rtcp' ? DROP['unknown-source'] : UNSERVED[kind]);
  }

  /**
   * Hands an ICE check to its transport. Returns false for STUN that is not a check, such as a keep-alive.
   */
  private routeCheck({ memory, start, end, ecn }: Datagram, source: Address): boolean {
    const message = parseStun(memory.bytes.subarray(start, end));
    if (message?.username === undefined) return false;
    const user = this.byUfrag.get(ufragOf(message.username));
    if (user) user.onCheck(message, source, ecn);
    else this.drops.count(DROP['ice-unauthenticated']);
    return true;
  }
}

/** The receiver's ufrag in the USERNAME of an ICE check (RFC 8445 §7.2.2). */
export function ufragOf(username: string): string {
  return username.split(':', 1)[0] as string;
}
