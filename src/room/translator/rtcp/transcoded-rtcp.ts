import type { SenderCounts } from '../../../leg/continuity/sent-history.ts';
import { wrapCounts } from '../../../leg/ecn/counters.ts';
import type { Member } from '../../../leg/receive/receive-stream.ts';
import { CE } from '../../../wire/datagram.ts';
import type { EcnCounters, ReportBlock } from '../../../wire/rtcp/packets.ts';
import type { RtpPacket } from '../../../wire/rtp.ts';
import { ECN_REPORTS } from '../metrics.ts';
import type { SsrcMap } from '../ssrc-map.ts';
import { ReportRewriter } from './report-rewriter.ts';

/** ECN feedback is sent for each receiver, so it is limited to one message in this many ms. */
const FEEDBACK_INTERVAL_MS = 100;

/**
 * Rewrites RTCP for a transcoded stream. The receiver's reports are about packets that the sender never sent,
 * so Weir reports its own reception in the receiver's name (draft-ietf-avt-ecn-for-rtp §6.2).
 */
export class TranscodedRtcp extends ReportRewriter {
  private readonly reported = new WeakMap<Member, { expected: number; received: number }>();
  private owesFeedback = false;
  private feedbackAt = Number.NEGATIVE_INFINITY;

  override senderCounts(): SenderCounts {
    return this.translated.sendStream.history.senderCounts();
  }

  /** LSR and DLSR are kept, so that the sender measures the whole round trip. */
  override block(reporter: Member, block: ReportBlock): ReportBlock | undefined {
    const { stream } = this.translated;
    // A stream that starts paused, after a hold or a restart, has nothing to report until its first packet.
    if (stream.packets === 0) return undefined;
    const { expected, received } = stream.reception;
    const before = this.reported.get(reporter);
    stream.noteTotals();
    this.reported.set(reporter, { expected, received });
    return { ...block, ...stream.reception.report(stream.format.clockRate, before) };
  }

  override substituteEcn(): EcnCounters | undefined {
    const { session, reception } = this.translated.stream;
    if (!session.description.ecn?.receive) return undefined;
    session.meter.count(ECN_REPORTS, 'substituted');
    return wrapCounts(reception.ecnCounters());
  }

  /**
   * Weir cannot lower a transcoded stream's rate, so after a CE mark it stops marking the packets as
   * ECN-capable.
   */
  override ecn(_reporter: Member, _highestSequence: number | undefined, { ce }: EcnCounters): undefined {
    if (ce > 0) this.translated.marks = false;
    return undefined;
  }

  override extended(): undefined {
    return undefined;
  }

  /**
   * Takes each of the source's packets, and sends ECN feedback after a CE mark or a loss. `source` is the
   * sender's SSRC map.
   */
  watch(packet: RtpPacket, source: SsrcMap): void {
    const { stream } = this.translated;
    const { reception, session } = stream;
    this.owesFeedback ||= packet.ecn === CE || reception.gap > 0;
    if (!this.owesFeedback || packet.arrival < this.feedbackAt + FEEDBACK_INTERVAL_MS) return;
    this.owesFeedback = false;
    this.feedbackAt = packet.arrival;
    if (!session.description.ecn?.receive || !stream.format.feedback.includes('nack ecn')) return;
    const [receiver] = this.translated.alias.ssrcMap.session.members;
    const alias = receiver && source.alias(receiver);
    const report = {
      highestSequence: reception.highest >>> 0,
      counters: wrapCounts(reception.ecnCounters()),
    };
    stream.noteTotals();
    alias?.whenStored(() =>
      alias.sendFeedback([{ type: 'ecn', ssrc: alias.ssrc, media: stream.ssrc, ...report }]),
    );
  }
}
