import type { Timer } from '../../base/timeline.ts';
import type { Totals } from '../../leg/continuity/cumulative-counts.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import { type Datagram, Memory, NOT_ECT } from '../../wire/datagram.ts';
import { adoptHistory, type HistoryCopy } from '../forwarding/key-frames/history-copy.ts';
import { SourceStream } from '../forwarding/source-stream.ts';
import type { StreamPause } from '../pause/stream-pause.ts';
import type { HistoryPart, Offer, Retraction, Status } from './signals.ts';

/** Viewers are shown the key frame of a history that has been coming for this long, in ms. */
const SLOW_HISTORY_MS = 100;

import type { IncomingFlow, Trunk } from './trunk.ts';

/**
 * A stream offered by another relay. It enters the room through a remote leg. We ask that relay for its
 * packets only while a local receiver wants them.
 */
export class ImportedStream implements IncomingFlow {
  private pause: StreamPause | undefined;
  private wanted: boolean;
  private run = 0;
  /** The parts so far of a key-frame history. */
  private readonly history: string[] = [];
  /** What is known of the key frame of the history that is coming, until that has been shown. */
  private key: (NonNullable<HistoryPart['key']> & { cameAt: number }) | undefined;
  private readonly timer: Timer;

  constructor(
    private readonly trunk: Trunk,
    readonly offer: Offer,
    readonly session: RtpSession,
    private readonly section: MediaSection,
  ) {
    this.wanted = offer.flowing;
    this.timer = this.session.timeline.timer(() => this.review());
  }

  private get stream(): ReceiveStream | undefined {
    return this.session.members.get(this.offer.ssrc)?.stream;
  }

  /** Starts the stream before its first packet, so that routes open and can ask for it. */
  start(): void {
    const { session, section, offer } = this;
    const format = section.formats[offer.payloadType];
    this.stream?.end('replaced');
    const stream = format && session.openSilentStream(offer.ssrc, section, format, offer.rid);
    if (!stream) return;
    if (offer.totals) stream.reception.continueFrom(offer.totals);
    this.place(offer.ssrc);
    this.setStatus(offer);
    const memory = new Memory(Buffer.from(offer.report, 'base64'));
    const end = memory.bytes.length;
    if (end > 0) this.onRtcp({ memory, start: 0, end, ecn: NOT_ECT, arrival: session.timeline.now });
  }

  /** Follows the stream's local consensus. The timer merges simultaneous changes into one signal. */
  setPause(pause: StreamPause | undefined): void {
    this.pause = pause;
    this.timer.after(0);
  }

  setStatus({ pausedBySender, start, ...facts }: Omit<Status, 'type'>): void {
    if (start) this.startRun(start.run, start.totals);
    const sink = this.stream?.sink;
    if (sink instanceof SourceStream) sink.learn(facts);
    else if (facts.parameterSets) this.stream?.history.setParameterSets(facts.parameterSets);
    this.pause?.setPausedRemotely(pausedBySender);
  }

  onHistory({ run, packets, key, end }: HistoryPart): void {
    const { now } = this.session.timeline;
    this.history.push(...packets);
    if (key) this.key = { ...key, cameAt: now };
    const early = this.key;
    if (end) {
      this.key = undefined;
      this.adopt(run, end.totals, { ...end, packets: this.history.splice(0) }, 0);
    } else if (early && now - early.cameAt >= SLOW_HISTORY_MS && this.history.length >= early.length) {
      this.key = undefined;
      const idleMs = early.idleMs + now - early.cameAt;
      this.adopt(
        run,
        early.totals,
        { ...early, idleMs, packets: this.history.slice(0, early.length) },
        early.awaitedBytes,
      );
    }
  }

  private adopt(run: number, totals: Totals, copy: HistoryCopy, awaitedBytes: number): void {
    const sink = this.stream?.sink;
    if (run < this.run || !this.wanted || !(sink instanceof SourceStream)) return;
    this.startRun(run, totals);
    adoptHistory(sink, copy, awaitedBytes);
  }

  /** Keeps the stream from timing out here. Only the sender's own relay can tell that it has gone. */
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
      // The packet has overtaken the signal that starts its run.
      this.run = run;
      this.stream?.reception.expectJump();
      this.pause?.setPausedRemotely(false);
    }
    this.session.rtpTransport.listener?.onRtp(datagram);
  }

  onRtcp(datagram: Datagram): void {
    this.session.rtpTransport.listener?.onRtcp(datagram);
  }

  end({ reason, text: encoded, mayReturn = false }: Retraction): void {
    const text = encoded === undefined ? undefined : Buffer.from(encoded, 'base64');
    const member = this.session.members.get(this.offer.ssrc);
    // The primary relay passes the reason on to the other secondaries.
    if (text) this.stream?.tap?.onRtcp([{ type: 'bye', ssrcs: [this.offer.ssrc], reason: text }]);
    if (reason === 'replaced' || reason === 'renegotiated') member?.stream?.end(reason, mayReturn);
    else if (member) this.session.members.remove(member, reason, text);
    this.close();
  }

  close(): void {
    this.timer.cancel();
  }

  /** Taking over the other relay's figures makes this one's reports the same as its own would be. */
  private startRun(run: number, totals: Totals): void {
    if (run <= this.run) return;
    this.run = run;
    this.stream?.reception.continueFrom(totals);
  }

  /**
   * Tells the demuxer the section and RID of the stream's SSRC or its RTX SSRC. The packets may not say,
   * because browsers stop sending MID and RID once they have been reported on.
   */
  private place(ssrc: number): void {
    const { placements, leg } = this.session;
    placements.set(ssrc, { section: this.section, rid: this.offer.rid });
    if (placements.size > leg.maxMembers) placements.delete(placements.keys().next().value as number);
  }

  /**
   * Tells the other relay whether the stream is wanted. A stream without a consensus is wanted, because the
   * mode takes it for replaced, and only more of its packets can show otherwise.
   */
  private review(): void {
    const wanted = this.pause?.consensus.wanted ?? true;
    const { stream } = this;
    if (stream && !wanted) stream.held = true;
    if (wanted !== this.wanted)
      this.trunk.signals.send({ type: 'wish', flow: this.offer.flow, wanted, takesHistory: true });
    this.wanted = wanted;
  }
}
