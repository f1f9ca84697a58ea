import { afterDelay } from '../../leg/rtcp/delay.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { RtcpPacket, SdesChunk } from '../../wire/rtcp/packets.ts';
import { DROP } from '../translator/metrics.ts';
import type { Identity, Name, Purpose, SsrcNames } from '../translator/ssrc-names.ts';

/** A member beyond the trunk. It has a name here from its first packet, if the session has one to spare. */
interface Receiver {
  readonly identity: Identity;
  name?: Name;
}

/** Requests that mean the same under any SSRC, and so can go under Weir's own. */
const IMPERSONAL = new Set<RtcpPacket['type']>(['nack', 'pli', 'remb', 'sr-request']);
const HAS_COUNTS = new Set<RtcpPacket['type']>(['sr', 'rr', 'sdes', 'xr', 'ecn', 'bye', 'app', 'opaque']);

/**
 * The members beyond one trunk that report to one session here, in a translator. The other relay gives each a
 * number of its own, and says whom that stands for. The endpoint is sent the session's one name for that member.
 */
export class RemoteReceivers {
  /** By the other relay's number. */
  private readonly receivers = new Map<Ssrc, Receiver>();

  constructor(private names: SsrcNames) {}

  get isEmpty(): boolean {
    return this.receivers.size === 0;
  }

  /** Follows a renegotiation, which may have replaced the session. */
  moveTo(names: SsrcNames): void {
    if (names === this.names) return;
    this.releaseNames();
    this.names = names;
  }

  set(theirs: Ssrc, identity: Identity | undefined): void {
    const name = this.receivers.get(theirs)?.name;
    if (name) this.names.release(name);
    if (identity) this.receivers.set(theirs, { identity });
    else this.receivers.delete(theirs);
  }

  /** Sends the endpoint a datagram from beyond the trunk, which is already in its streams' numbering. */
  deliver(received: readonly RtcpPacket[]): void {
    const { session } = this.names;
    const packets = this.rename(received);
    if (packets.length === 0) return;
    for (const packet of packets) noteReported(session, packet);
    if (!packets.every(({ type }) => HAS_COUNTS.has(type))) {
      session.sendRtcp(packets);
      return;
    }
    const arrival = session.timeline.now;
    session.continuity.writes.whenStored(() =>
      session.sendRtcp(packets.map((packet) => afterDelay(packet, session.timeline.now - arrival))),
    );
  }

  /**
   * Whether what the endpoint says to `ssrc` is for this trunk to carry. A member that is known here too is
   * answered through its own remote leg.
   */
  answersFor(ssrc: Ssrc): boolean {
    const name = this.names.lookUp(ssrc);
    return name
      ? name.holders === 1 && this.numberOf(name) !== undefined
      : !this.names.session.localSsrcs.has(ssrc);
  }

  /** Returns the other relay's number for a member, or else one that it takes for none of its own. */
  toTheirs(ssrc: Ssrc): Ssrc {
    const name = this.names.lookUp(ssrc);
    if (!name) return ssrc;
    let unused = name.identity.ssrc;
    while (this.receivers.has(unused)) unused = (unused + 1) >>> 0;
    return this.numberOf(name) ?? unused;
  }

  releaseNames(): void {
    for (const receiver of this.receivers.values()) {
      if (receiver.name) this.names.release(receiver.name);
      receiver.name = undefined;
    }
  }

  private numberOf(name: Name): Ssrc | undefined {
    for (const [theirs, receiver] of this.receivers) if (receiver.name === name) return theirs;
    return undefined;
  }

  /** A number that was not explained is kept, because a relay of an earlier version explains none. */
  private toOurs(theirs: Ssrc, purpose: Purpose): Ssrc | undefined {
    const receiver = this.receivers.get(theirs);
    if (!receiver) return theirs;
    receiver.name ??= this.names.hold(receiver.identity, purpose);
    return receiver.name?.ssrc;
  }

  private rename(packets: readonly RtcpPacket[]): RtcpPacket[] {
    const needsOwnSsrc = packets.some(({ type }) => type === 'tmmbr' || type === 'ecn');
    const ours = (theirs: Ssrc): Ssrc | undefined =>
      this.toOurs(theirs, needsOwnSsrc ? 'feedback' : 'reports');
    return packets.flatMap((packet): RtcpPacket[] => {
      if (packet.type === 'sdes') {
        const chunks = packet.chunks.flatMap((chunk) => withSsrc(chunk, ours(chunk.ssrc)));
        for (const { ssrc, items } of chunks) this.describe(ssrc, items);
        return chunks.length > 0 ? [{ ...packet, chunks }] : [];
      }
      if (packet.type === 'bye') {
        const ssrcs = packet.ssrcs.flatMap((ssrc) => this.leaving(ours(ssrc)));
        return ssrcs.length > 0 ? [{ ...packet, ssrcs }] : [];
      }
      if (packet.type === 'opaque') {
        const body = Buffer.from(packet.body);
        const ssrc = body.length >= 4 ? ours(body.readUInt32BE(0)) : undefined;
        if (ssrc !== undefined) body.writeUInt32BE(ssrc, 0);
        return ssrc === undefined ? [] : [{ ...packet, body }];
      }
      const ssrc = ours(packet.ssrc);
      if (ssrc === undefined) this.sendUnnamed(packet);
      return withSsrc(packet, ssrc);
    });
  }

  private describe(ssrc: Ssrc, items: SdesChunk['items']): void {
    const name = this.names.lookUp(ssrc);
    if (name) name.items = items;
  }

  /** A member that is known here too says BYE when its remote leg does. */
  private leaving(ssrc: Ssrc | undefined): Ssrc[] {
    if (ssrc === undefined || (this.names.lookUp(ssrc)?.holders ?? 0) > 1) return [];
    this.names.session.continuity.endSent(ssrc);
    return [ssrc];
  }

  /** Acts for a member that a full subsession has no SSRC for, as for one on this relay. */
  private sendUnnamed(packet: RtcpPacket): void {
    const { session } = this.names;
    if (packet.type === 'fir') {
      for (const { media } of packet.entries) session.members.get(media)?.stream?.keyFrames.request();
    } else if (packet.type === 'tmmbr' || packet.type === 'ecn') {
      session.drops.count(DROP['feedback-no-free-ssrc']);
    } else if (IMPERSONAL.has(packet.type) && 'ssrc' in packet) {
      session.sendFeedback([{ ...packet, ssrc: session.ssrc }]);
    }
  }
}

function withSsrc<Value extends { ssrc: Ssrc }>(value: Value, ssrc: Ssrc | undefined): Value[] {
  return ssrc === undefined ? [] : [{ ...value, ssrc }];
}

/** Tells the session's streams what their sender is about to be told of them. */
function noteReported({ members, timeline }: RtpSession, packet: RtcpPacket): void {
  // The other relay may have put its own counts in the report, which go on from this relay's after a crash.
  if (packet.type === 'rr') for (const { media } of packet.blocks) members.get(media)?.stream?.noteTotals();
  if (packet.type === 'ecn') members.get(packet.media)?.stream?.noteTotals();
  if (packet.type !== 'ccfb') return;
  for (const { media, beginSequence, packets } of packet.blocks) {
    const stream = members.get(media)?.stream;
    if (stream?.tap?.receivers) stream.arrivals?.noteRelayed(beginSequence, packets.length, timeline.now);
  }
}
