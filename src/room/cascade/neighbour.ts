import type { LegContext } from '../../leg/context.ts';
import type { LegDescription } from '../../leg/description.ts';
import type { Leg } from '../../leg/leg.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { TransportSet } from '../../transport/transport.ts';
import type { Datagram } from '../../wire/datagram.ts';
import { parseRtcp } from '../../wire/rtcp/compound.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import type { TrunkDescription } from './description.ts';
import type { FlowId } from './flow-ids.ts';
import { Import } from './import.ts';
import type { Mirror } from './mirror.ts';
import type { Floor, Offer, Signal } from './signals.ts';
import { describeStandIn, StandInLinks } from './stand-in.ts';
import { type Author, Trunk, type TrunkUser } from './trunk.ts';

/** What a neighbour is given by its cascade. */
export interface Hub {
  readonly mirrors: ReadonlyMap<FlowId, Mirror>;
  /** Undefined if one of this relay's own legs has the id. */
  putStandIn(from: Neighbour, description: LegDescription, links: TransportSet): Leg | undefined;
  closeStandIn(leg: Leg): void;
  onSpeaker(from: Neighbour, floor: Floor): void;
}

/** The relay at the other end of a link: the legs beyond it, and what it has been told of those on this side. */
export class Neighbour implements TrunkUser {
  readonly trunk: Trunk;
  readonly imports = new Map<FlowId, Import>();
  readonly standIns = new Map<string, Leg>();
  /** The imports of each stand-in. */
  private readonly sources = new Map<Leg, Set<Import>>();
  /** Each leg's stand-in as last described, in JSON. */
  private readonly told = new Map<Leg, string>();

  constructor(
    context: LegContext,
    readonly description: TrunkDescription,
    private readonly hub: Hub,
  ) {
    this.trunk = new Trunk(context, description, this);
  }

  importOf({ session, ssrc }: ReceiveStream): Import | undefined {
    const candidates = [...(this.sources.get(session.leg) ?? [])];
    return candidates.find((each) => each.session === session && each.offer.ssrc === ssrc);
  }

  /** A leg that only receives is never heard of beyond its own relay. */
  offer(mirror: Mirror, flowing: boolean): void {
    const { leg } = mirror.stream.session;
    if (this.standIns.get(leg.id) === leg) return;
    if (!this.told.has(leg)) this.describe(leg);
    mirror.offer(this.trunk, flowing);
  }

  legChanged(leg: Leg): void {
    if (this.told.has(leg)) this.describe(leg);
  }

  legClosed(leg: Leg): void {
    if (this.told.delete(leg)) this.trunk.signals.send({ type: 'left', leg: leg.id });
    for (const each of this.sources.get(leg) ?? []) this.drop(each);
    if (this.sources.delete(leg)) this.standIns.delete(leg.id);
  }

  onSignal(signal: Signal): void {
    if (signal.type === 'leg') this.putStandIn(signal.description);
    else if (signal.type === 'offer') this.accept(signal);
    else if (signal.type === 'status') this.imports.get(signal.flow)?.setStatus(signal);
    else if (signal.type === 'wish') this.hub.mirrors.get(signal.flow)?.setWanted(this.trunk, signal.wanted);
    else if (signal.type === 'speaker') this.hub.onSpeaker(this, signal);
    else if (signal.type === 'left') {
      const leg = this.standIns.get(signal.leg);
      if (leg) this.hub.closeStandIn(leg);
    } else {
      const retracted = this.imports.get(signal.flow);
      retracted?.end(signal.reason);
      if (retracted) this.drop(retracted);
    }
  }

  onRtcp(author: Author, flow: FlowId, datagram: Datagram): void {
    if (author === 'sender') {
      this.imports.get(flow)?.onRtcp(datagram);
      return;
    }
    const mirror = this.hub.mirrors.get(flow);
    const packets = parseRtcp(datagram.memory.bytes.subarray(datagram.start, datagram.end))?.packets ?? [];
    if (author === 'relay') mirror?.onFeedback(this.trunk, packets);
    else mirror?.stream.session.sendRtcp(packets);
  }

  private describe(leg: Leg): void {
    const description = describeStandIn(leg.description, !leg.context.listener.forwardsRtcp);
    const json = JSON.stringify(description);
    if (this.told.get(leg) !== json) this.trunk.signals.send({ type: 'leg', description });
    this.told.set(leg, json);
  }

  private putStandIn(description: LegDescription): void {
    const links = new StandInLinks((session, packets) => this.sendBack(description.id, session, packets));
    const leg = this.hub.putStandIn(this, description, links);
    if (!leg) return;
    this.standIns.set(leg.id, leg);
    if (!this.sources.has(leg)) this.sources.set(leg, new Set());
  }

  private accept(offer: Offer): void {
    const leg = this.standIns.get(offer.leg);
    const section = leg?.sections.find(({ mid }) => mid === offer.mid);
    if (!leg || !section) {
      this.trunk.signals.send({ type: 'wish', flow: offer.flow, wanted: false });
      return;
    }
    const accepted = new Import(this.trunk, offer, section);
    this.imports.set(offer.flow, accepted);
    this.sources.get(leg)?.add(accepted);
    accepted.start();
  }

  private drop(gone: Import): void {
    gone.close();
    this.imports.delete(gone.offer.flow);
    this.sources.get(gone.session.leg)?.delete(gone);
  }

  /** Splits what a stand-in is sent: this relay's own requests are for the far relay, and the rest for the endpoint. */
  private sendBack(id: string, sessionId: string, packets: RtcpPacket[]): void {
    const leg = this.standIns.get(id);
    const flows = [...((leg && this.sources.get(leg)) ?? [])].filter(
      ({ session }) => session.description.id === sessionId,
    );
    const [first] = flows;
    if (!first) return;
    const { ssrc } = first.session;
    const own = packets.filter((packet) => authorOf(packet) === ssrc);
    const others = packets.filter((packet) => !own.includes(packet));
    this.trunk.sendRtcp('receivers', first.offer.flow, others);
    for (const { offer } of flows) {
      this.trunk.sendRtcp(
        'relay',
        offer.flow,
        own.filter((packet) => requestedOf(packet) === offer.ssrc),
      );
    }
  }
}

function authorOf(packet: RtcpPacket): number | undefined {
  if (packet.type === 'sdes') return packet.chunks[0]?.ssrc;
  if (packet.type === 'bye') return packet.ssrcs[0];
  return 'ssrc' in packet ? packet.ssrc : undefined;
}

function requestedOf(packet: RtcpPacket): number | undefined {
  if (packet.type === 'fir') return packet.entries[0]?.media;
  return packet.type === 'pli' || packet.type === 'nack' || packet.type === 'sr-request'
    ? packet.media
    : undefined;
}
