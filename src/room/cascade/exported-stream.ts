import type { ReceiveStream, StreamTap } from '../../leg/receive/receive-stream.ts';
import { PacketCache } from '../../leg/repair/cache.ts';
import type { LeaveReason } from '../../leg/state.ts';
import { NOT_ECT } from '../../wire/datagram.ts';
import { extendSequence, type Sequence } from '../../wire/numbers.ts';
import { writeRtcp } from '../../wire/rtcp/compound.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import { RtpPacket } from '../../wire/rtp.ts';
import { SourceStream } from '../forwarding/source-stream.ts';
import type { StreamPause } from '../pause/stream-pause.ts';
import { isMuted } from '../subscription.ts';
import type { FlowId } from './flow-ids.ts';
import { HistoryTransfer } from './history-transfer.ts';
import { byeTextOf, currentReport } from './sender-rtcp.ts';
import type { FlowStatus } from './signals.ts';
import type { Trunk } from './trunk.ts';
import { TrunkRateLimit } from './trunk-rate-limit.ts';
import type { TrunkRtcp } from './trunk-rtcp.ts';

const cached = new RtpPacket();

/** The state of one stream on one trunk. */
class TrunkCopy {
  /** The share of packets that the far relay last reported lost, on the trunk or at its receivers. */
  loss = 0;
  wanted = false;
  /** Whether `wanted` is still what was offered, and not a wish of the far relay's. */
  isGuess = true;
  /** Whether packets are being sent: the stream is wanted and not muted. */
  open = false;
  /** Counts the stretches of packets that have been sent, between which some were withheld. */
  run = 0;
  /** The last run whose first packet has been sent. */
  startedRun = 0;
  sequence: Sequence;
  readonly trunk: Trunk;
  /** Whether the far relay can be sent a key-frame history. */
  takesHistory = false;
  readonly history: HistoryTransfer;

  constructor(
    readonly rtcp: TrunkRtcp,
    flow: FlowId,
    stream: ReceiveStream,
  ) {
    this.trunk = rtcp.trunk;
    this.history = new HistoryTransfer(stream, flow, this.trunk.history);
    this.sequence = this.trunk.lastSequence(flow);
  }
}

/**
 * Copies a stream to each trunk beyond which someone wants it, and votes for those trunks in the stream's
 * pause consensus.
 */
export class ExportedStream implements StreamTap {
  private pause: StreamPause | undefined;
  /** The array is replaced and never changed, so that a copy may be removed during a loop over it. */
  private copies: readonly TrunkCopy[] = [];
  private cache: PacketCache | undefined;
  private readonly endsRtcp: boolean;
  private readonly rateLimit: TrunkRateLimit;
  /** The status last sent, in JSON. */
  private announced = '';
  private wasPaused = false;
  private byeText: Buffer | undefined;

  constructor(
    readonly stream: ReceiveStream,
    readonly flow: FlowId,
    private readonly onEnded: () => void,
  ) {
    this.endsRtcp = !stream.session.forwardsRtcp;
    this.rateLimit = new TrunkRateLimit(stream);
    stream.tap = this;
  }

  get receiverLoss(): number {
    return Math.max(0, ...this.copies.map(({ open, loss }) => (open && this.endsRtcp ? loss : 0)));
  }

  get receivers(): number {
    return this.copies.filter(({ open }) => open).length;
  }

  offer(rtcp: TrunkRtcp, flowing: boolean): void {
    const { trunk } = rtcp;
    const { flow, stream } = this;
    const { ssrc, rid, section, session, format } = stream;
    const copy = new TrunkCopy(rtcp, flow, stream);
    this.copies = [...this.copies, copy];
    trunk.signals.send({
      type: 'offer',
      flow,
      leg: session.leg.id,
      mid: section.mid,
      rid,
      ssrc,
      payloadType: format.payloadType,
      flowing,
      totals: stream.reception.totals(),
      report: Buffer.from(writeRtcp(currentReport(stream))).toString('base64'),
      ...this.status(),
    });
    copy.wanted = flowing;
    this.refresh();
  }

  /** Call this before a trunk is replaced, so that the sender is not paused until the next one has voted. */
  keepVoteOf(trunk: Trunk): void {
    if (this.copies.some((each) => each.trunk === trunk && each.open)) this.pause?.consensus.presumeWanted();
  }

  withdraw(trunk: Trunk): void {
    this.setWanted(trunk, false);
    this.copies = this.copies.filter((each) => each.trunk !== trunk);
  }

  setWanted(trunk: Trunk, wanted: boolean, takesHistory = false): void {
    for (const each of this.copies)
      if (each.trunk === trunk) Object.assign(each, { wanted, takesHistory, isGuess: false });
    this.refresh();
  }

  /** `pause` is undefined while the mode takes the stream for replaced by another SSRC. */
  setPause(pause: StreamPause | undefined): void {
    this.pause = pause;
    this.refresh();
  }

  /** Call after a change in the stream's leg, in its consensus, or in what the other relays want. */
  refresh(): void {
    const { stream } = this;
    for (const each of this.copies) {
      const open = each.wanted && !isMuted(stream);
      const opens = open && !each.open;
      const closes = !open && each.open;
      each.open = open;
      if (opens) each.run++;
      this.pause?.consensus.vote(each, open, each.isGuess);
      if (opens && stream.packets > 0) stream.keyFrames.request();
      if (opens && each.takesHistory) each.history.start(each.run);
      if (closes) each.history.cancel();
      if (closes) stream.arrivals?.endRelaying();
    }
    if (this.receivers !== 1 || this.pause?.consensus.votes !== 1) this.rateLimit.lift();
    if (!this.endsRtcp || this.receivers === 0) this.cache = undefined;
    else this.cache ??= new PacketCache(stream.leg.outbox.store);
    const status = this.status();
    if (this.wasPaused && !status.pausedBySender) for (const each of this.copies) each.run++;
    this.wasPaused = status.pausedBySender;
    if (this.announced === JSON.stringify(status)) return;
    this.announced = JSON.stringify(status);
    for (const { trunk } of this.copies) trunk.signals.send({ type: 'status', flow: this.flow, ...status });
  }

  onRtp(packet: RtpPacket): void {
    // If this packet ends a pause, the other relays must hear so first, or their routes would drop it.
    const consensus = this.pause?.consensus;
    if (consensus?.expectsSilence && (packet.ssrc | 0) === (this.stream.ssrc | 0))
      consensus.onRtp(this.stream.reception.sequence);
    const { copies } = this;
    this.cache?.put(this.stream.reception.sequence, packet, 0);
    for (let index = 0; index < copies.length; index++) {
      const copy = copies[index] as TrunkCopy;
      if (copy.open && copy.startedRun !== copy.run) this.startRun(copy, packet);
      this.send(copy, packet);
    }
  }

  /**
   * Forwards the sender's own RTCP. This goes on while no media crosses, so that the other relays know its
   * clock.
   */
  onRtcp(packets: readonly RtcpPacket[]): void {
    this.byeText = byeTextOf(this.stream, packets);
    for (const { rtcp } of this.copies) rtcp.sendDownstream(this.stream.member, this.flow, packets);
  }

  /** Acts on the other relay's own requests. */
  onFeedback(trunk: Trunk, packets: readonly RtcpPacket[]): void {
    const { stream } = this;
    const { session, ssrc: media, reception } = stream;
    const asker = this.copies.find((each) => each.trunk === trunk);
    for (const packet of packets) {
      if (packet.type === 'pli' || packet.type === 'fir') stream.keyFrames.request();
      else if (packet.type === 'sr-request' && session.description.rtcp.feedbackProfile)
        session.sendFeedback([{ ...packet, ssrc: session.ssrc, media }]);
      else if (packet.type === 'ecn') stream.reportEcnSoon();
      else if (packet.type === 'rr' && asker) asker.loss = (packet.blocks[0]?.fractionLost ?? 0) / 256;
      else if (packet.type === 'remb' || packet.type === 'tmmbr') {
        // A sender is slowed only for its sole receiver, as on one relay.
        if (asker?.open && this.pause?.consensus.votes === 1)
          this.rateLimit.apply(packet, this.pause.consensus);
        else this.rateLimit.lift();
      } else if (packet.type === 'nack' && asker) {
        for (const sequence of packet.sequences) {
          if (this.cache?.find(extendSequence(sequence, reception.highest), cached)) this.send(asker, cached);
        }
      }
    }
  }

  onEnd(reason: LeaveReason): void {
    const text = reason === 'bye' ? this.byeText?.toString('base64') : undefined;
    for (const { trunk } of this.copies)
      trunk.signals.send({
        type: 'retract',
        flow: this.flow,
        reason,
        text,
        mayReturn: this.stream.mayReturn,
      });
    this.close();
  }

  close(): void {
    this.rateLimit.lift();
    for (const { history } of this.copies) history.cancel();
    this.copies = [];
    this.stream.tap = undefined;
    this.onEnded();
  }

  /** A run starts at a new packet, because starting at a late one would show those after it as lost. */
  private startRun(copy: TrunkCopy, packet: RtpPacket): void {
    const { reception, ssrc } = this.stream;
    if ((packet.ssrc | 0) !== (ssrc | 0) || reception.sequence !== reception.highest) return;
    copy.startedRun = copy.run;
    const start = { run: copy.run, totals: reception.totals(reception.highest - 1) };
    copy.trunk.signals.send({ type: 'status', flow: this.flow, ...this.status(), start });
  }

  private send(to: TrunkCopy, packet: RtpPacket): void {
    if (!to.open || to.startedRun !== to.run) return;
    to.sequence = (to.sequence + 1) & 0xffff;
    const tos = this.stream.section.trafficClass | (this.endsRtcp ? NOT_ECT : packet.ecn);
    to.trunk.sendRtp(this.flow, to.sequence, to.run, packet, tos);
  }

  private status(): FlowStatus {
    const { sink } = this.stream;
    return {
      pausedBySender: isMuted(this.stream) || (this.pause?.pausedBySender ?? false),
      ...(sink instanceof SourceStream
        ? sink.facts
        : { pixels: 0, parameterSets: this.stream.history.parameterSets }),
    };
  }
}
