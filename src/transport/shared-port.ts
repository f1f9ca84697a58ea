import type { Drops } from '../base/drops.ts';
import { Refusal } from '../base/refusal.ts';
import type { Datagram, Ecn } from '../wire/datagram.ts';
import { classify } from '../wire/demux.ts';
import { parseStun, type ReceivedStun } from '../wire/stun.ts';
import { AddressMap } from './address-map.ts';
import { DROP, UNSERVED } from './drops.ts';
import type { Address } from './udp/address.ts';
import type { DatagramHandler, Socket, Sockets } from './udp/sockets.ts';

/** A link, as the shared port sees it. */
export interface Tenant {
  readonly onRtpPort: DatagramHandler;
  /** A STUN message that names its ufrag, not yet authenticated. */
  onCheck(message: ReceivedStun, source: Address, ecn: Ecn): void;
}

/** A worker's shared port. It knows a link by the source of a packet, and an ICE check by its ufrag. */
export class SharedPort {
  readonly socket: Socket;
  readonly byAddress = new AddressMap<Tenant>();
  readonly byUfrag = new Map<string, Tenant>();

  /** `drops` counts what belongs to no link. */
  constructor(
    sockets: Sockets,
    port: number,
    private readonly drops: Drops,
  ) {
    const socket = sockets.bind(port, (datagram, source) => this.receive(datagram, source));
    if (!socket) throw new Refusal('exhausted', `The shared media port, UDP ${port}, is in use`);
    this.socket = socket;
  }

  /** Does nothing if the address has passed to another. */
  leave(address: Address, tenant: Tenant): void {
    if (this.byAddress.get(address) === tenant) this.byAddress.delete(address);
  }

  private receive(datagram: Datagram, source: Address): void {
    const kind = classify(datagram);
    if (kind === 'stun' && this.routeCheck(datagram, source)) return;
    const tenant = this.byAddress.get(source);
    if (tenant) tenant.onRtpPort(datagram, source);
    else this.drops.count(kind === 'rtp' || kind === 'rtcp' ? DROP['unknown-source'] : UNSERVED[kind]);
  }

  /** False for STUN that is no ICE check, such as a keep-alive. */
  private routeCheck({ memory, start, end, ecn }: Datagram, source: Address): boolean {
    const message = parseStun(memory.bytes.subarray(start, end));
    if (message?.username === undefined) return false;
    const tenant = this.byUfrag.get(message.username.split(':', 1)[0] as string);
    if (tenant) tenant.onCheck(message, source, ecn);
    else this.drops.count(DROP['ice-unauthenticated']);
    return true;
  }
}
