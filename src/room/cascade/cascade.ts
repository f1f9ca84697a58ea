import type { Timer } from '../../base/timeline.ts';
import type { LegDescription } from '../../leg/description.ts';
import type { Leg, LegContext } from '../../leg/leg.ts';
import type { Member, ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import type { LeaveReason, LegState } from '../../leg/state.ts';
import type { TransportSet } from '../../transport/transport.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import type { DataRelay } from '../data/relay.ts';
import type { CascadeHooks } from '../mode.ts';
import type { StreamPause } from '../pause/stream-pause.ts';
import type { TrunkDescription } from './description.ts';
import { ExportedStream } from './exported-stream.ts';
import { type FlowId, FlowIds, PRIMARY } from './flow-ids.ts';
import { type LocalRelay, RemoteRelay } from './remote-relay.ts';
import type { ActiveSpeaker } from './signals.ts';
import type { TrunkRtcpContext } from './trunk-rtcp.ts';

const TICK_MS = 1000;

export interface CascadeContext extends LegContext, TrunkRtcpContext {
  readonly channelListener: DataRelay;
  putRemoteLeg(description: LegDescription, transports: TransportSet): Leg;
  closeLeg(id: string): void;
  adoptSpeaker(leg: Leg): void;
}

/**
 * One relay's part in a room that spans several, joined in a star. Every stream here, whether of a local or a
 * remote leg, is offered to every connected relay except the one that it came from.
 */
export class Cascade implements CascadeHooks, LocalRelay {
  readonly exports = new Map<FlowId, ExportedStream>();
  /** The relays at the other ends of this relay's trunks, by the secondary's number. */
  private readonly remotes = new Map<number, RemoteRelay>();
  private readonly remoteLegs = new WeakSet<LegState>();
  private readonly pauses = new Map<ReceiveStream, StreamPause>();
  private ids = new FlowIds(PRIMARY);
  private speaker: ActiveSpeaker = { type: 'speaker', leg: '', term: 0 };
  private readonly timer: Timer;

  constructor(private readonly room: CascadeContext) {
    this.timer = room.timeline.timer(() => this.tick());
  }

  /** Opens or updates a trunk, and returns this end's port. New keys replace the trunk with a new one. */
  putTrunk(description: TrunkDescription): number {
    const { relay, end, localKey } = description;
    const known = this.remotes.get(relay);
    if (known?.description.localKey === localKey) {
      known.trunk.update(description);
      return known.trunk.port;
    }
    this.keepVotes(relay);
    known?.suspend();
    this.closeRemote(relay);
    const remote = new RemoteRelay(this.room, description, this, this.room.channelListener);
    if (this.remotes.size === 0) this.ids = new FlowIds(end === 'primary' ? PRIMARY : relay);
    for (const [stream, pause] of this.pauses) if (!stream.tap) this.export(stream, pause, false);
    this.remotes.set(relay, remote);
    for (const leg of this.room.legs.values()) if (this.isRemote(leg)) remote.announce(leg);
    for (const exported of this.exports.values()) remote.offer(exported, false);
    remote.trunk.signals.send(this.speaker);
    if (!this.timer.armed) this.timer.after(TICK_MS);
    return remote.trunk.port;
  }

  isTrunkUp(relay: number): boolean {
    return this.remotes.get(relay)?.trunk.up ?? false;
  }

  /** `successors` are the relays that were reached through this trunk, and are about to get their own. */
  closeTrunk(relay: number, successors?: readonly number[]): void {
    if (successors?.length) this.keepVotes(relay);
    this.closeRemote(relay);
    this.room.channelListener.closeTrunk(relay, successors);
  }

  isRemote(leg: LegState): boolean {
    return this.remoteLegs.has(leg);
  }

  /** Call this before the remote leg can cause any event. */
  markRemote(leg: Leg): void {
    this.remoteLegs.add(leg);
  }

  legChanged(leg: Leg): void {
    for (const remote of this.remotes.values()) remote.legChanged(leg);
    for (const { tap } of leg.streams) if (tap instanceof ExportedStream) tap.refresh();
  }

  legClosed(leg: Leg): void {
    this.ids.forget(leg);
    for (const remote of this.remotes.values()) remote.legClosed(leg);
  }

  pauseChanged(stream: ReceiveStream, pause: StreamPause | undefined): void {
    if (pause) this.pauses.set(stream, pause);
    else this.pauses.delete(stream);
    if (this.remotes.size === 0) return;
    const source = this.sourceOf(stream.leg)?.importOf(stream);
    source?.setPause(pause);
    if (stream.tap instanceof ExportedStream) stream.tap.setPause(pause);
    else if (pause) this.export(stream, pause, source?.offer.flowing ?? !stream.held);
  }

  announce(leg: LegState): void {
    for (const remote of this.remotes.values()) remote.announce(leg);
  }

  shareSenderRtcp({ members, leg }: RtpSession, packets: readonly RtcpPacket[]): void {
    if (this.remotes.size === 0) return;
    for (const member of members) {
      if (!isSenderWithoutFlow(member)) continue;
      for (const remote of this.remotes.values())
        if (remote.announce(leg)) remote.rtcp.sendDownstream(member, undefined, packets);
    }
  }

  memberLeft(member: Member, reason: LeaveReason, text?: Buffer): void {
    if (!isSenderWithoutFlow(member)) return;
    for (const remote of this.remotes.values())
      if (remote.knows(member.session.leg)) remote.rtcp.sendDeparture(member, reason, text);
  }

  speakerElected({ id }: LegState): void {
    this.setSpeaker({ type: 'speaker', leg: id, term: this.speaker.term + 1 });
  }

  onSpeaker(from: RemoteRelay, speaker: ActiveSpeaker): void {
    const { term, leg: id } = this.speaker;
    if (speaker.term < term || (speaker.term === term && speaker.leg <= id)) return;
    this.setSpeaker(speaker, from);
    const leg = this.room.legs.get(speaker.leg);
    if (leg) this.room.adoptSpeaker(leg);
  }

  /**
   * Opens or updates a remote leg. If the leg has moved between relays, its arrival may be signalled before
   * its departure.
   */
  putRemoteLeg(from: RemoteRelay, description: LegDescription, transports: TransportSet): Leg | undefined {
    const holder = this.room.legs.get(description.id);
    if (holder && !this.isRemote(holder)) return undefined;
    if (holder && this.sourceOf(holder) !== from) this.closeRemoteLeg(holder);
    return this.room.putRemoteLeg(description, transports);
  }

  closeRemoteLeg({ id }: Leg): void {
    this.room.closeLeg(id);
  }

  close(): void {
    for (const relay of this.remotes.keys()) this.closeRemote(relay);
    this.room.channelListener.closeTrunks();
  }

  private keepVotes(relay: number): void {
    const trunk = this.remotes.get(relay)?.trunk;
    if (trunk) for (const exported of this.exports.values()) exported.keepVoteOf(trunk);
  }

  private closeRemote(relay: number): void {
    const remote = this.remotes.get(relay);
    if (!remote) return;
    for (const leg of remote.remoteLegs.values()) this.closeRemoteLeg(leg);
    for (const exported of this.exports.values()) exported.withdraw(remote.trunk);
    remote.close();
    this.remotes.delete(relay);
    if (this.remotes.size > 0) return;
    for (const exported of this.exports.values()) exported.close();
    this.timer.cancel();
  }

  private sourceOf(leg: LegState): RemoteRelay | undefined {
    if (!this.isRemote(leg)) return undefined;
    return [...this.remotes.values()].find(({ remoteLegs }) => remoteLegs.get(leg.id) === leg);
  }

  /**
   * Offers the stream to the other relays. The primary passes a secondary's stream on under the flow id that
   * it came with.
   */
  private export(stream: ReceiveStream, pause: StreamPause, flowing: boolean): void {
    const source = this.sourceOf(stream.leg);
    const flow = source ? source.importOf(stream)?.offer.flow : this.ids.take(stream);
    if (flow === undefined) return;
    const exported = new ExportedStream(stream, flow, () => {
      this.exports.delete(flow);
      this.ids.release(flow);
    });
    this.exports.set(flow, exported);
    exported.setPause(pause);
    for (const remote of this.remotes.values()) remote.offer(exported, flowing);
  }

  private setSpeaker(speaker: ActiveSpeaker, from?: RemoteRelay): void {
    this.speaker = speaker;
    for (const remote of this.remotes.values()) if (remote !== from) remote.trunk.signals.send(speaker);
  }

  private tick(): void {
    for (const { trunk, imports } of this.remotes.values()) {
      trunk.signals.acknowledge();
      for (const each of imports.values()) each.keepAlive();
    }
    // No callback reports that a picture's size has become known, so the status is polled.
    for (const exported of this.exports.values()) exported.refresh();
    this.timer.after(TICK_MS);
  }
}

/** Whether a member has sent media and has no flow of its own: it is on hold, or is an RTX stream. */
function isSenderWithoutFlow({ hasSent, stream }: Member): boolean {
  return hasSent && !stream?.tap;
}
