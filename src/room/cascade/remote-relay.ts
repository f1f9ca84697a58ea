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
import type { ActiveSpeaker, Offer, Signal } from './signals.ts';
import { type Author, Trunk, type TrunkListener } from './trunk.ts';

/** The parts of this relay's cascade that a `RemoteRelay` uses. */
export interface LocalRelay {
  readonly exports: ReadonlyMap<FlowId, ExportedStream>;
  /** Returns undefined if one of this relay's own legs has the id. */
  putRemoteLeg(from: RemoteRelay, description: LegDescription, transports: TransportSet): Leg | undefined;
  closeRemoteLeg(leg: Leg): void;
  onSpeaker(from: RemoteRelay, speaker: ActiveSpeaker): void;
}

/**
 * The relay at the other end of a trunk: the legs and streams that it has announced, and those announced to
 * it.
 */
export class RemoteRelay implements TrunkListener {
  readonly trunk: Trunk;
  readonly imports = new Map<FlowId, ImportedStream>();
  readonly remoteLegs = new Map<string, Leg>();
  /** The streams of each remote leg. */
  private readonly sources = new Map<LegState, Set<ImportedStream>>();
  /** The description last sent for each of the legs on this side, in JSON. */
  private readonly announced = new Map<LegState, string>();
  private readonly dataChannels: TrunkChannels;

  constructor(
    context: LegContext,
    readonly description: TrunkDescription,
    private readonly local: LocalRelay,
    dataRelay: DataRelay,
  ) {
    this.trunk = new Trunk(context, description, this);
    this.dataChannels = dataRelay.connectTrunk(description, (signal) => this.trunk.data.send(signal));
  }

  importOf({ session, ssrc }: ReceiveStream): ImportedStream | undefined {
    const candidates = [...(this.sources.get(session.leg) ?? [])];
    return candidates.find((each) => each.session === session && each.offer.ssrc === ssrc);
  }

  /** Offers a stream, and first announces its leg. A leg that sends no stream is never announced. */
  offer(exported: ExportedStream, flowing: boolean): void {
    const { leg } = exported.stream.session;
    if (this.remoteLegs.get(leg.id) === leg) return;
    if (!this.announced.has(leg)) this.describe(leg);
    exported.offer(this.trunk, flowing);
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
      this.local.exports.get(signal.flow)?.setWanted(this.trunk, signal.wanted);
    else if (signal.type === 'speaker') this.local.onSpeaker(this, signal);
    else if (signal.type === 'left') {
      const leg = this.remoteLegs.get(signal.leg);
      if (leg) this.local.closeRemoteLeg(leg);
    } else if (signal.type === 'retract') {
      const retracted = this.imports.get(signal.flow);
      retracted?.end(signal);
      if (retracted) this.drop(retracted);
    }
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
    else exported?.sendToSender(packets);
  }

  /** Ends the remote legs' streams without a BYE, because a new trunk is about to bring them back. */
  suspend(): void {
    for (const leg of this.remoteLegs.values()) {
      for (const { members } of leg.sessions.values())
        for (const member of members) members.remove(member, 'timeout');
    }
    this.trunk.mute();
  }

  close(): void {
    this.dataChannels.disconnect();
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
    if (!this.sources.has(leg)) this.sources.set(leg, new Set());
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

  /**
   * Sends the RTCP for a remote leg over the trunk. This relay's own requests go to the other relay, and the
   * rest to the endpoint.
   */
  private sendUpstream(id: string, sessionId: string, packets: RtcpPacket[]): void {
    const leg = this.remoteLegs.get(id);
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
        own.flatMap((packet) => partAbout(offer.ssrc, packet)),
      );
    }
  }
}

function authorOf(packet: RtcpPacket): number | undefined {
  if (packet.type === 'sdes') return packet.chunks[0]?.ssrc;
  if (packet.type === 'bye') return packet.ssrcs[0];
  return 'ssrc' in packet ? packet.ssrc : undefined;
}

/** Returns what a report or a feedback packet says about one stream, which may be nothing. */
function partAbout(ssrc: number, packet: RtcpPacket): RtcpPacket[] {
  if (packet.type !== 'rr') return requestedOf(packet) === ssrc ? [packet] : [];
  const blocks = packet.blocks.filter(({ media }) => media === ssrc);
  return blocks.length > 0 ? [{ ...packet, blocks }] : [];
}

/** Returns the SSRC of the stream that a feedback packet is about. */
function requestedOf(packet: RtcpPacket): number | undefined {
  if (packet.type === 'fir') return packet.entries[0]?.media;
  if (packet.type === 'tmmbr') return packet.entries[0]?.ssrc;
  if (packet.type === 'remb') return packet.streams[0];
  return 'media' in packet ? packet.media : undefined;
}
