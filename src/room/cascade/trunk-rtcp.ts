import type { Leg } from '../../leg/leg.ts';
import type { Member } from '../../leg/receive/receive-stream.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import type { LeaveReason, SessionState } from '../../leg/state.ts';
import { Memory, NOT_ECT } from '../../wire/datagram.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import { parseRtcp, writeRtcp } from '../../wire/rtcp/compound.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import type { SsrcNames } from '../translator/ssrc-names.ts';
import type { FlowId } from './flow-ids.ts';
import { RemoteReceivers } from './remote-receivers.ts';
import { senderRtcp } from './sender-rtcp.ts';
import type { Offer, RtcpSignal, SessionId } from './signals.ts';
import type { Trunk } from './trunk.ts';

/** The parts of a room that a `TrunkRtcp` uses. */
export interface TrunkRtcpContext {
  readonly legs: ReadonlyMap<string, Leg>;
  readonly mode: { namesIn?(session: SessionState): SsrcNames | undefined };
}

/**
 * The endpoints' RTCP on one trunk, in both directions. It goes in the datagrams of a flow where there is one,
 * and otherwise as a signal, which keeps it in order with the news of legs and streams.
 */
export class TrunkRtcp {
  /** By `keyOf` the session here that they report to. */
  private readonly receivers = new Map<string, RemoteReceivers>();
  private muted = false;

  constructor(
    private readonly room: TrunkRtcpContext,
    readonly trunk: Trunk,
    private readonly remoteLegs: ReadonlyMap<string, Leg>,
  ) {}

  /** Tells the other relay, from now on, whom each SSRC in the RTCP for one of its legs stands for. */
  explainNames(remoteLeg: Leg): void {
    for (const session of remoteLeg.sessions.values()) {
      const names = this.room.mode.namesIn?.(session);
      if (!names) continue;
      names.onChange = (ssrc, identity) => {
        // The member's last report and BYE must arrive while its number is still known.
        if (!identity) session.aggregator.flush();
        this.signal({ type: 'name', ...idOf(session), ssrc, identity });
      };
    }
  }

  /** Sends the RTCP for a remote leg: this relay's own requests to the other relay, and the rest to the endpoint. */
  sendUpstream(session: RtpSession, flows: readonly Offer[], packets: RtcpPacket[]): void {
    if (this.muted) return;
    const own = packets.filter((packet) => authorOf(packet) === session.ssrc);
    const others = packets.filter((packet) => !own.includes(packet));
    if (flows[0]) this.trunk.sendRtcp('receivers', flows[0].flow, others);
    else if (others.length > 0) this.signal({ type: 'to-endpoint', ...idOf(session), rtcp: encode(others) });
    for (const offer of flows) {
      const about = own.flatMap((packet) => partAbout(offer.ssrc, packet));
      this.trunk.sendRtcp('relay', offer.flow, about);
    }
  }

  /** Sends on what a sender said in a datagram. `flow` is undefined if it has none, as on hold. */
  sendDownstream(member: Member, flow: FlowId | undefined, received: readonly RtcpPacket[]): void {
    const { session, ssrc, stream } = member;
    const packets = senderRtcp(member, received, this.receiversOf(idOf(session)));
    if (this.muted || packets.length === 0) return;
    if (flow !== undefined) this.trunk.sendRtcp('sender', flow, packets);
    else {
      const repair = stream?.isRepair ? ssrc : undefined;
      this.signal({ type: 'from-endpoint', ...idOf(session), rtcp: encode(packets), repair });
    }
  }

  /** Says that a sender without a flow has left its session. */
  sendDeparture({ session, ssrc }: Member, reason: LeaveReason, text: Buffer | undefined): void {
    this.signal({ type: 'departure', ...idOf(session), ssrc, reason, text: text?.toString('base64') });
  }

  /** Hands an endpoint here what the receivers beyond the trunk have said. */
  deliver(id: SessionId, packets: readonly RtcpPacket[]): void {
    this.receiversOf(id)?.deliver(packets);
  }

  onSignal(signal: RtcpSignal): void {
    const session = this.remoteLegs.get(signal.leg)?.sessions.get(signal.session);
    if (signal.type === 'name') {
      const receivers = this.receiversOf(signal) ?? this.receivers.get(keyOf(signal));
      receivers?.set(signal.ssrc, signal.identity);
      if (receivers?.isEmpty === false) this.receivers.set(keyOf(signal), receivers);
      else this.receivers.delete(keyOf(signal));
    } else if (signal.type === 'to-endpoint') {
      this.deliver(signal, parseRtcp(Buffer.from(signal.rtcp, 'base64'))?.packets ?? []);
    } else if (signal.type === 'departure') {
      const member = session?.members.get(signal.ssrc);
      const text = signal.text === undefined ? undefined : Buffer.from(signal.text, 'base64');
      if (member) session?.members.remove(member, signal.reason, text);
    } else if (
      signal.type === 'from-endpoint' &&
      session &&
      (signal.repair === undefined || session.members.get(signal.repair)?.stream)
    ) {
      const memory = new Memory(Buffer.from(signal.rtcp, 'base64'));
      const arrival = session.timeline.now;
      session.rtpTransport.listener?.onRtcp({
        memory,
        start: 0,
        end: memory.bytes.length,
        ecn: NOT_ECT,
        arrival,
      });
    }
  }

  /** Stops sending, so that the BYEs of a trunk that is being replaced reach no endpoint. */
  mute(): void {
    this.muted = true;
  }

  close(): void {
    for (const receivers of this.receivers.values()) receivers.releaseNames();
  }

  private signal(signal: RtcpSignal): void {
    if (!this.muted) this.trunk.signals.send(signal);
  }

  /** Returns undefined if the session has gone, or RTCP ends at Weir. */
  private receiversOf(id: SessionId): RemoteReceivers | undefined {
    const session = this.remoteLegs.has(id.leg)
      ? undefined
      : this.room.legs.get(id.leg)?.sessions.get(id.session);
    const names = session && this.room.mode.namesIn?.(session);
    if (!names) return undefined;
    const receivers = this.receivers.get(keyOf(id)) ?? new RemoteReceivers(names);
    receivers.moveTo(names);
    return receivers;
  }
}

export function idOf({ leg, description }: SessionState): SessionId {
  return { leg: leg.id, session: description.id };
}

function keyOf({ leg, session }: SessionId): string {
  return JSON.stringify([leg, session]);
}

function encode(packets: readonly RtcpPacket[]): string {
  return Buffer.from(writeRtcp(packets)).toString('base64');
}

function authorOf(packet: RtcpPacket): Ssrc | undefined {
  if (packet.type === 'sdes') return packet.chunks[0]?.ssrc;
  if (packet.type === 'bye') return packet.ssrcs[0];
  return 'ssrc' in packet ? packet.ssrc : undefined;
}

/** Returns what a report or a feedback packet says about one stream, which may be nothing. */
function partAbout(ssrc: Ssrc, packet: RtcpPacket): RtcpPacket[] {
  if (packet.type !== 'rr') return requestedOf(packet) === ssrc ? [packet] : [];
  const blocks = packet.blocks.filter(({ media }) => media === ssrc);
  return blocks.length > 0 ? [{ ...packet, blocks }] : [];
}

/** Returns the SSRC of the stream that a feedback packet is about. */
function requestedOf(packet: RtcpPacket): Ssrc | undefined {
  if (packet.type === 'fir') return packet.entries[0]?.media;
  if (packet.type === 'tmmbr') return packet.entries[0]?.ssrc;
  if (packet.type === 'remb') return packet.streams[0];
  return 'media' in packet ? packet.media : undefined;
}
