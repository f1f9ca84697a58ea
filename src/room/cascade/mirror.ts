import type { LeaveReason } from '../../leg/context.ts';
import type { ReceiveStream, StreamTap } from '../../leg/receive/receive-stream.ts';
import { PacketCache } from '../../leg/repair/cache.ts';
import { NOT_ECT } from '../../wire/datagram.ts';
import { extendSequence, type Sequence } from '../../wire/numbers.ts';
import { writeRtcp } from '../../wire/rtcp/compound.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import { RtpPacket } from '../../wire/rtp.ts';
import { SourceStream } from '../forwarding/source-stream.ts';
import type { StreamPause } from '../pause/stream-pause.ts';
import { chunkFor } from '../sdes.ts';
import { isMuted } from '../subscription.ts';
import type { FlowId } from './flow-ids.ts';
import type { FlowStatus } from './signals.ts';
import type { Trunk } from './trunk.ts';

const cached = new RtpPacket();

/** One stream's way over one link. */
class Export {
  wanted = false;
  /** Wanted, and not muted. */
  open = false;
  run = 0;
  sequence: Sequence;

  constructor(
    readonly trunk: Trunk,
    flow: FlowId,
  ) {
    this.sequence = trunk.lastSequence(flow);
  }
}

/** Copies a stream to the links beyond which someone wants it, and votes for those in its consensus. */
export class Mirror implements StreamTap {
  private demand: StreamPause | undefined;
  /** Replaced, never changed, so that one may leave while the list is being walked. */
  private exports: readonly Export[] = [];
  private cache: PacketCache | undefined;
  private readonly endsRtcp: boolean;
  private told = '';

  constructor(
    readonly stream: ReceiveStream,
    readonly flow: FlowId,
    private readonly onEnded: () => void,
  ) {
    this.endsRtcp = !stream.session.listener.forwardsRtcp;
    stream.tap = this;
  }

  get receivers(): number {
    return this.exports.filter(({ open }) => open).length;
  }

  offer(trunk: Trunk, flowing: boolean): void {
    const { flow, stream } = this;
    const { ssrc, rid, section, session, format } = stream;
    this.exports = [...this.exports, new Export(trunk, flow)];
    trunk.signals.send({
      type: 'offer',
      flow,
      leg: session.leg.id,
      mid: section.mid,
      rid,
      ssrc,
      payloadType: format.payloadType,
      flowing,
      report: Buffer.from(writeRtcp(this.introduction())).toString('base64'),
      ...this.status(),
    });
    this.setWanted(trunk, flowing);
  }

  withdraw(trunk: Trunk): void {
    this.setWanted(trunk, false);
    this.exports = this.exports.filter((each) => each.trunk !== trunk);
  }

  setWanted(trunk: Trunk, wanted: boolean): void {
    for (const each of this.exports) if (each.trunk === trunk) each.wanted = wanted;
    this.refresh();
  }

  /** A stream that its mode has set aside has none. */
  setDemand(demand: StreamPause | undefined): void {
    this.demand = demand;
    this.refresh();
  }

  /** Follows a change in the stream's leg, its demand, or the wishes of the far sides. */
  refresh(): void {
    const { stream } = this;
    for (const each of this.exports) {
      const open = each.wanted && !isMuted(stream);
      const opens = open && !each.open;
      each.open = open;
      if (opens) each.run++;
      this.demand?.consensus.vote(each, open);
      if (opens && stream.packets > 0) stream.keyFrames.request();
    }
    if (!this.endsRtcp || this.receivers === 0) this.cache = undefined;
    else this.cache ??= new PacketCache(stream.session.leg.context.transport);
    const status = this.status();
    if (this.told === JSON.stringify(status)) return;
    this.told = JSON.stringify(status);
    for (const { trunk } of this.exports) trunk.signals.send({ type: 'status', flow: this.flow, ...status });
  }

  onRtp(packet: RtpPacket): void {
    const { exports } = this;
    this.cache?.put(this.stream.reception.sequence, packet, 0);
    for (let index = 0; index < exports.length; index++) this.send(exports[index] as Export, packet);
  }

  /** What the sender says of itself crosses even while its media does not, so that its clock is known. */
  onRtcp(packets: readonly RtcpPacket[]): void {
    const own = packets.flatMap((packet): RtcpPacket[] => {
      if (!('ssrc' in packet) || packet.ssrc !== this.stream.ssrc) return [];
      if (packet.type === 'sr' || packet.type === 'rr') return [{ ...packet, blocks: [] }, this.sdes()];
      // A limit of zero is a pause, which ends at the sender's relay.
      const isLimit = packet.type === 'tmmbn' && packet.entries.every(({ bitrate }) => bitrate > 0);
      return isLimit || packet.type === 'app' ? [packet] : [];
    });
    for (const { trunk } of this.exports) trunk.sendRtcp('sender', this.flow, own);
  }

  /** The far relay's own requests. Its reports are about the link, and of no use to the sender. */
  onFeedback(trunk: Trunk, packets: readonly RtcpPacket[]): void {
    const { stream } = this;
    const { session, ssrc: media, reception } = stream;
    const asker = this.exports.find((each) => each.trunk === trunk);
    for (const packet of packets) {
      if (packet.type === 'pli' || packet.type === 'fir') stream.keyFrames.request();
      else if (packet.type === 'sr-request' && session.description.rtcp.feedbackProfile)
        session.sendFeedback([{ ...packet, ssrc: session.ssrc, media }]);
      else if (packet.type === 'nack' && asker) {
        for (const sequence of packet.sequences) {
          if (this.cache?.find(extendSequence(sequence, reception.highest), cached)) this.send(asker, cached);
        }
      }
    }
  }

  onEnd(reason: LeaveReason): void {
    for (const { trunk } of this.exports) trunk.signals.send({ type: 'retract', flow: this.flow, reason });
    this.close();
  }

  close(): void {
    this.exports = [];
    this.stream.tap = undefined;
    this.onEnded();
  }

  private send(to: Export, packet: RtpPacket): void {
    if (!to.open) return;
    to.sequence = (to.sequence + 1) & 0xffff;
    const tos = this.stream.section.trafficClass | (this.endsRtcp ? NOT_ECT : packet.ecn);
    to.trunk.sendRtp(this.flow, to.sequence, to.run, packet, tos);
  }

  private status(): FlowStatus {
    const { sink } = this.stream;
    return {
      pausedBySender: isMuted(this.stream) || (this.demand?.pausedBySender ?? false),
      pixels: sink instanceof SourceStream ? sink.pixels : 0,
    };
  }

  private sdes(): RtcpPacket {
    return { type: 'sdes', chunks: [chunkFor(this.stream.member, this.stream.ssrc)] };
  }

  /** The SR that the sender would send now, so that the far side need not wait for one to synchronise. */
  private introduction(): RtcpPacket[] {
    const { member, ssrc, session, format } = this.stream;
    if (!member.clock.known) return member.cname === undefined ? [] : [this.sdes()];
    const { packets, octets } = member.senderReport?.info ?? this.stream;
    const time = member.clock.at(session.timeline.now, format.clockRate);
    return [{ type: 'sr', ssrc, ...time, packets, octets, blocks: [] }, this.sdes()];
  }
}
