import type { Timer } from '../../base/timeline.ts';
import type { LeaveReason } from '../../leg/context.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import { type Datagram, Memory, NOT_ECT } from '../../wire/datagram.ts';
import { RtpPacket } from '../../wire/rtp.ts';
import { SourceStream } from '../forwarding/source-stream.ts';
import type { StreamPause } from '../pause/stream-pause.ts';
import type { FlowStatus, Offer } from './signals.ts';
import type { Incoming, Trunk } from './trunk.ts';

/** A stream that another relay offers. It arrives on a stand-in, and its consensus here is the link's wish. */
export class Import implements Incoming {
  readonly session: RtpSession;
  private demand: StreamPause | undefined;
  private wanted: boolean;
  private run = 0;
  private readonly timer: Timer;

  constructor(
    private readonly trunk: Trunk,
    readonly offer: Offer,
    private readonly section: MediaSection,
  ) {
    this.session = section.session;
    this.wanted = offer.flowing;
    this.timer = this.session.timeline.timer(() => this.review());
  }

  private get stream(): ReceiveStream | undefined {
    return this.session.members.get(this.offer.ssrc)?.stream;
  }

  /** Starts the stream ahead of its packets, which may come only once someone asks for them. */
  start(): void {
    const { session, section, offer } = this;
    const format = section.formats[offer.payloadType];
    const member = format && session.members.hear(offer.ssrc);
    if (!member) return;
    const first = new RtpPacket();
    first.arrival = session.timeline.now;
    member.stream?.end('replaced');
    member.stream = new ReceiveStream(member, section, format, offer.rid, first);
    this.place(offer.ssrc);
    session.listener.streamStarted(member.stream);
    this.setStatus(offer);
    const memory = new Memory(Buffer.from(offer.report, 'base64'));
    const end = memory.bytes.length;
    if (end > 0) this.onRtcp({ memory, start: 0, end, ecn: NOT_ECT, arrival: first.arrival });
  }

  /** Votes that change together make one wish. */
  setDemand(demand: StreamPause | undefined): void {
    this.demand = demand;
    this.timer.after(0);
  }

  setStatus({ pausedBySender, pixels }: FlowStatus): void {
    const sink = this.stream?.sink;
    if (sink instanceof SourceStream) sink.learnSize(pixels);
    this.demand?.setPausedAfar(pausedBySender);
  }

  /** Only the sender's own relay can tell that a stream has gone. */
  keepAlive(): void {
    const member = this.session.members.get(this.offer.ssrc);
    member?.see(this.session.timeline.now);
  }

  onRtp(datagram: Datagram, run: number): void {
    const { view } = datagram.memory;
    const ssrc = view.getInt32(datagram.start + 8);
    if (run < this.run) return;
    if (!this.session.members.get(ssrc)?.stream) this.place(ssrc >>> 0);
    else if (run > this.run && ssrc === (this.offer.ssrc | 0)) {
      this.run = run;
      this.stream?.reception.skipTo(view.getUint16(datagram.start + 2));
    }
    this.session.rtpTransport.receiver?.onRtp(datagram);
  }

  onRtcp(datagram: Datagram): void {
    this.session.rtpTransport.receiver?.onRtcp(datagram);
  }

  end(reason: LeaveReason): void {
    const member = this.session.members.get(this.offer.ssrc);
    if (reason === 'replaced' || reason === 'renegotiated') member?.stream?.end(reason);
    else if (member) this.session.members.remove(member, reason);
    this.close();
  }

  close(): void {
    this.timer.cancel();
  }

  /** For a retransmission stream too. Browsers stop sending MID and RID once they have been reported on. */
  private place(ssrc: number): void {
    const { placements, leg } = this.session;
    placements.set(ssrc, { section: this.section, rid: this.offer.rid });
    if (placements.size > leg.maxMembers) placements.delete(placements.keys().next().value as number);
  }

  /** A stream that the mode has set aside is wanted, as only its packets can bring it back. */
  private review(): void {
    const wanted = this.demand?.consensus.wanted ?? true;
    const { stream } = this;
    if (stream && !wanted) stream.held = true;
    if (wanted !== this.wanted) this.trunk.signals.send({ type: 'wish', flow: this.offer.flow, wanted });
    this.wanted = wanted;
  }
}
