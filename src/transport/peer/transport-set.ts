import { Refusal } from '../../base/refusal.ts';
import type { Tap } from '../capture/capture.ts';
import type { TransportDescription } from '../description.ts';
import type { SharedPortUser } from '../shared-port.ts';
import type { Transport, TransportSet } from '../transport.ts';
import type { Address } from '../udp/address.ts';
import { validate } from '../validate.ts';
import { type Binding, bind, unbind } from './binding.ts';
import type { TransportContext } from './context.ts';
import { signalledOf } from './latching.ts';
import { SocketTransport } from './socket-transport.ts';

/** What one link is about to become. */
interface Plan {
  readonly link: SocketTransport;
  readonly description: TransportDescription;
  readonly claims: Address[];
  binding?: Binding;
}

/** Changes a leg's links in two steps: first all that can fail, with the old state intact; then the rest. */
export class SocketTransportSet implements TransportSet {
  private links = new Map<string, SocketTransport>();

  constructor(private readonly context: TransportContext) {}

  get tap(): Tap {
    return this.context.tap;
  }

  apply(descriptions: readonly TransportDescription[]): void {
    for (const description of descriptions) validate(description);
    const plans = descriptions.map((description): Plan => {
      const link = this.links.get(description.id) ?? new SocketTransport(description.id, this.context);
      return { link, description, claims: claimsOf(description, link) };
    });
    this.checkClashes(plans);
    this.openPorts(plans);

    const { pool } = this.context;
    const before = this.links;
    this.links = new Map(plans.map(({ link, description }) => [description.id, link]));
    for (const [id, link] of before) {
      if (this.links.has(id)) continue;
      link.close();
      unbind(pool, link.binding);
    }
    for (const { link, description, binding, claims } of plans) {
      const held = link.binding;
      link.update(description, binding, claims);
      unbind(pool, held, binding);
    }
    for (const { link } of plans) link.onMoved();
  }

  get(id: string): Transport {
    const link = this.links.get(id);
    if (!link) throw new Error(`The leg has no link ${JSON.stringify(id)}`);
    return link;
  }

  close(): void {
    this.apply([]);
    this.tap.capture?.end();
  }

  private checkClashes(plans: Plan[]): void {
    const { byAddress, byUfrag } = this.context.shared;
    const own = new Set<SharedPortUser | undefined>([undefined, ...this.links.values()]);
    const wanted = new Set<string>();
    const claim = (name: string, holder: SharedPortUser | undefined) => {
      if (!own.has(holder)) throw new Refusal('conflict', `Another leg on the shared port has ${name}`);
      if (wanted.has(name)) throw new Refusal('conflict', `Two links on the shared port would have ${name}`);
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
        const { link, description } = plan;
        if (description.port === 'own') plan.binding = bind(pool, description, link.binding, link);
      }
    } catch (error) {
      for (const { link, binding } of plans) unbind(pool, binding, link.binding);
      throw error;
    }
  }
}

/** A plain link on the shared port keeps its addresses through a hold. */
function claimsOf(description: TransportDescription, link: SocketTransport): Address[] {
  if (description.port === 'own' || description.ice) return [];
  const signalled = signalledOf(description);
  if (!signalled) return link.claims;
  return signalled.rtp.equals(signalled.rtcp) ? [signalled.rtp] : [signalled.rtp, signalled.rtcp];
}
