import type { LegDescription } from '../../leg/description.ts';
import type { Leg, LegContext } from '../../leg/leg.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { LegState } from '../../leg/state.ts';
import type { TransportSet } from '../../transport/transport.ts';
import type { Datagram } from '../../wire/datagram.ts';
import { parseRtcp } from '../../wire/rtcp/compound.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import type { DataRelay } from '../data/relay.ts';
import type { DataSignal } from '../data/signals.ts';
import type { TrunkChannels } from '../data/trunk-channels.ts';
import type { TrunkDescription } from './description.ts';
import type { ExportedStream } from './exported-stream.ts';
import type { FlowId } from './flow-ids.ts';
import { ImportedStream } from './imported-stream.ts';
import { describeRemoteLeg, RemoteLegTransports } from './remote-leg.ts';
import type { ActiveSpeaker, HistoryPart, Offer, Signal } from './signals.ts';
import { type Author, Trunk, type TrunkListener } from './trunk.ts';
import { idOf, TrunkRtcp, type TrunkRtcpContext } from './trunk-rtcp.ts';

/** The parts of this relay's cascade that a `RemoteRelay` uses. */
export interface LocalRelay {
  readonly exports: ReadonlyMap<FlowId, ExportedStream>;
  /** Returns undefined if one of this relay's own legs has the id. */
  putRemoteLeg(from: RemoteRelay, description: LegDescription, transports: TransportSet): Leg | undefined;
  closeRemoteLeg(leg: Leg): void;
  announce(leg: LegState): void;
  onSpeaker(from: RemoteRelay, speaker: ActiveSpeaker): void;
}

/**
 * The relay at the other end of a trunk: the legs and streams that it has announced, and those announced to
 * it.
 */
export class RemoteRelay implements TrunkListener {
  readonly trunk: Trunk;
  readonly rtcp: TrunkRtcp;
  readonly imports = new Map<FlowId, ImportedStream>();
  readonly remoteLegs = new Map<string, Leg>();
  /** The streams of each remote leg. */
  private readonly sources = new Map<LegState, Set<ImportedStream>>();
  /** The description last sent for each of the legs on this side, in JSON. */
  private readonly announced = new Map<LegState, string>();
  private readonly dataChannels: TrunkChannels;

  constructor(
    context: LegContext & TrunkRtcpContext,
    readonly description: TrunkDescription,
    private readonly local: LocalRelay,
    dataRelay: DataRelay,
  ) {
    this.trunk = new Trunk(context, description, this);
    this.rtcp = new TrunkRtcp(context, this.trunk, this.remoteLegs);
    this.dataChannels = dataRelay.connectTrunk(description, (signal) => this.trunk.data.send(signal));
  }

  importOf({ session, ssrc }: ReceiveStream): ImportedStream | undefined {
    const candidates = [...(this.sources.get(session.leg) ?? [])];
    return candidates.find((each) => each.session === session && each.offer.ssrc === ssrc);
  }

  /** Describes a leg to the other relay, once. Returns false if the leg came from there. */
  announce(leg: LegState): boolean {
    if (this.remoteLegs.get(leg.id) === leg) return false;
    if (!this.announced.has(leg)) this.describe(leg);
    return true;
  }

  knows(leg: LegState): boolean {
    return this.announced.has(leg);
  }

  offer(exported: ExportedStream, flowing: boolean): void {
    if (this.announce(exported.stream.leg)) exported.offer(this.rtcp, flowing);
  }

  legChanged(leg: Leg): void {
    if (this.announced.has(leg)) this.describe(leg);
  }

  legClosed(leg: Leg): void {
    if (this.announced.delete(leg)) this.trunk.signals.send({ type: 'left', leg: leg.id });
    for (const each of this.sources.get(leg) ?? []) this.drop(each);
    if (this.sources.delete(leg)) this.remoteLegs.delete(leg.id);
  }

  onSignal(signal: Signal): void {
    if (signal.type === 'leg') this.putRemoteLeg(signal.description);
    else if (signal.type === 'offer') this.accept(signal);
    else if (signal.type === 'status') this.imports.get(signal.flow)?.setStatus(signal);
    else if (signal.type === 'wish')
      this.local.exports.get(signal.flow)?.setWanted(this.trunk, signal.wanted, signal.takesHistory);
    else if (signal.type === 'speaker') this.local.onSpeaker(this, signal);
    else if (signal.type === 'left') {
      const leg = this.remoteLegs.get(signal.leg);
      if (leg) this.local.closeRemoteLeg(leg);
    } else if (signal.type === 'retract') {
      const retracted = this.imports.get(signal.flow);
      retracted?.end(signal);
      if (retracted) this.drop(retracted);
    } else if ('session' in signal) this.rtcp.onSignal(signal);
  }

  onHistory(part: HistoryPart): void {
    this.imports.get(part.flow)?.onHistory(part);
  }

  onData(signal: DataSignal): void {
    this.dataChannels.receive(signal);
  }

  onRtcp(author: Author, flow: FlowId, datagram: Datagram): void {
    if (author === 'sender') {
      this.imports.get(flow)?.onRtcp(datagram);
      return;
    }
    const exported = this.local.exports.get(flow);
    const packets = parseRtcp(datagram.memory.bytes.subarray(datagram.start, datagram.end))?.packets ?? [];
    if (author === 'relay') exported?.onFeedback(this.trunk, packets);
    else if (exported) this.rtcp.deliver(idOf(exported.stream.session), packets);
  }

  /** Ends the remote legs' streams without a BYE, because a new trunk is about to bring them back. */
  suspend(): void {
    this.rtcp.mute();
    for (const leg of this.remoteLegs.values()) {
      for (const { members } of leg.sessions.values())
        for (const member of members) members.remove(member, 'timeout');
    }
  }

  close(): void {
    this.dataChannels.disconnect();
    this.rtcp.close();
    this.trunk.close();
  }

  private describe(leg: LegState): void {
    const description = describeRemoteLeg(leg.description, !leg.forwardsRtcp);
    const json = JSON.stringify(description);
    if (this.announced.get(leg) !== json) this.trunk.signals.send({ type: 'leg', description });
    this.announced.set(leg, json);
  }

  private putRemoteLeg(description: LegDescription): void {
    const transports = new RemoteLegTransports((session, packets) =>
      this.sendUpstream(description.id, session, packets),
    );
    const leg = this.local.putRemoteLeg(this, description, transports);
    if (!leg) return;
    this.remoteLegs.set(leg.id, leg);
    this.rtcp.explainNames(leg);
    if (!this.sources.has(leg)) this.sources.set(leg, new Set());
    // The primary relay passes a secondary's legs on to the others.
    this.local.announce(leg);
  }

  private accept(offer: Offer): void {
    const leg = this.remoteLegs.get(offer.leg);
    const section = leg?.sections.find(({ mid }) => mid === offer.mid);
    const session = section && leg?.sessions.get(section.description.session);
    if (!leg || !section || !session) {
      this.trunk.signals.send({ type: 'wish', flow: offer.flow, wanted: false });
      return;
    }
    const accepted = new ImportedStream(this.trunk, offer, session, section);
    this.imports.set(offer.flow, accepted);
    this.sources.get(leg)?.add(accepted);
    accepted.start();
  }

  private drop(gone: ImportedStream): void {
    gone.close();
    this.imports.delete(gone.offer.flow);
    this.sources.get(gone.session.leg)?.delete(gone);
  }

  private sendUpstream(id: string, sessionId: string, packets: RtcpPacket[]): void {
    const session = this.remoteLegs.get(id)?.sessions.get(sessionId);
    if (!session) return;
    const flows = [...(this.sources.get(session.leg) ?? [])].filter((each) => each.session === session);
    this.rtcp.sendUpstream(
      session,
      flows.map(({ offer }) => offer),
      packets,
    );
  }
}
