import { Refusal } from '../../base/refusal.ts';
import type { Tap } from '../capture/capture.ts';
import type { TransportDescription } from '../description.ts';
import { type LocalNetwork, reaches } from '../networks.ts';
import type { SharedPortUser } from '../shared-port.ts';
import type { Transport, TransportSet } from '../transport.ts';
import type { Address } from '../udp/address.ts';
import { validate } from '../validate.ts';
import { type Binding, bind, unbind } from './binding.ts';
import type { TransportContext } from './context.ts';
import { signalledOf } from './latching.ts';
import { SocketTransport } from './socket-transport.ts';

/** The change that is about to be made to one transport. */
interface Plan {
  readonly transport: SocketTransport;
  readonly description: TransportDescription;
  readonly network: LocalNetwork;
  readonly claims: Address[];
  binding?: Binding;
}

/**
 * Changes a leg's transports in two steps: first all that can fail, with the old state intact, and then the
 * rest.
 */
export class SocketTransportSet implements TransportSet {
  private transports = new Map<string, SocketTransport>();

  constructor(private readonly context: TransportContext) {}

  get tap(): Tap {
    return this.context.tap;
  }

  apply(descriptions: readonly TransportDescription[]): void {
    for (const description of descriptions) validate(description);
    const plans = descriptions.map((description): Plan => {
      const transport =
        this.transports.get(description.id) ?? new SocketTransport(description.id, this.context);
      const network = this.networkFor(description);
      return { transport, description, network, claims: claimsOf(description, transport) };
    });
    this.checkClashes(plans);
    this.openPorts(plans);

    const { pool } = this.context;
    const before = this.transports;
    this.transports = new Map(plans.map(({ transport, description }) => [description.id, transport]));
    for (const [id, transport] of before) {
      if (this.transports.has(id)) continue;
      transport.close();
      unbind(pool, transport.binding);
    }
    for (const { transport, description, network, binding, claims } of plans) {
      const held = transport.binding;
      transport.update(description, network, binding, claims);
      unbind(pool, held, binding);
    }
    for (const { transport } of plans) transport.onMoved();
  }

  get(id: string): Transport {
    const transport = this.transports.get(id);
    if (!transport) throw new Error(`The leg has no transport ${JSON.stringify(id)}`);
    return transport;
  }

  close(): void {
    this.apply([]);
    this.tap.capture?.end();
  }

  /** A leg that was stored with an address that is no longer configured is put on the default network. */
  private networkFor(description: TransportDescription): LocalNetwork {
    const { networks } = this.context;
    const network = networks.find(({ announce }) => announce === description.address) ?? networks[0];
    const remote = signalledOf(description)?.rtp;
    if (remote && !reaches(network, remote)) {
      throw new Refusal(
        'forbidden',
        `Cannot send to ${remote}: the leg is on ${network.announce}, of another address family`,
      );
    }
    return network;
  }

  private checkClashes(plans: Plan[]): void {
    const { byAddress, byUfrag } = this.context.shared;
    const own = new Set<SharedPortUser | undefined>([undefined, ...this.transports.values()]);
    const wanted = new Set<string>();
    const claim = (name: string, holder: SharedPortUser | undefined) => {
      if (!own.has(holder)) throw new Refusal('conflict', `Another leg on the shared port has ${name}`);
      if (wanted.has(name))
        throw new Refusal('conflict', `Two transports on the shared port would have ${name}`);
      wanted.add(name);
    };
    for (const { claims, description } of plans) {
      for (const address of claims) claim(`the address ${address}`, byAddress.get(address));
      const ufrag = description.ice?.local.ufrag;
      if (ufrag !== undefined) claim(`the ICE ufrag ${ufrag}`, byUfrag.get(ufrag));
    }
  }

  private openPorts(plans: Plan[]): void {
    const { pool } = this.context;
    try {
      for (const plan of plans) {
        const { transport, description, network } = plan;
        if (description.port === 'own')
          plan.binding = bind(pool, network, description, transport.binding, transport);
      }
    } catch (error) {
      for (const { transport, binding } of plans) unbind(pool, binding, transport.binding);
      throw error;
    }
  }
}

/**
 * Returns the addresses by which the shared port is to know a transport. A plain one keeps them through a
 * hold.
 */
function claimsOf(description: TransportDescription, transport: SocketTransport): Address[] {
  if (description.port === 'own' || description.ice) return [];
  const signalled = signalledOf(description);
  if (!signalled) return transport.claims;
  return signalled.rtp.equals(signalled.rtcp) ? [signalled.rtp] : [signalled.rtp, signalled.rtcp];
}
