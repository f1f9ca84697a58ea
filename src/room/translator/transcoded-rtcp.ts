import { wrapCounts } from '../../leg/ecn/counters.ts';
import type { Member } from '../../leg/receive/receive-stream.ts';
import { CE } from '../../wire/datagram.ts';
import type { EcnCounters, ReportBlock } from '../../wire/rtcp/packets.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import { ECN_REPORTS } from './metrics.ts';
import { type Counts, ReportRewriter } from './report-rewriter.ts';
import type { View } from './view.ts';

/** One mark is reported once for each receiver, so they are gathered for this many ms. */
const FEEDBACK_INTERVAL_MS = 100;

/**
 * RTCP for a transcoded lane. What its receiver says is about packets that the sender never sent,
 * so Weir reports its own reception instead, in the receiver's name (draft-ietf-avt-ecn-for-rtp §6.2).
 */
export class TranscodedRtcp extends ReportRewriter {
  private readonly reported = new WeakMap<Member, { expected: number; received: number }>();
  private owesFeedback = false;
  private feedbackAt = Number.NEGATIVE_INFINITY;

  override senderCounts(): Counts {
    const { packets, octets } = this.lane.sendStream;
    return { packets: packets >>> 0, octets: octets >>> 0 };
  }

  /** The echo of the SR stays, so that the sender measures the whole round trip. */
  override block(reporter: Member, block: ReportBlock): ReportBlock {
    const { stream } = this.lane;
    const { expected, received } = stream.reception;
    const before = this.reported.get(reporter);
    this.reported.set(reporter, { expected, received });
    return { ...block, ...stream.reception.report(stream.format.clockRate, before) };
  }

  override substituteEcn(): EcnCounters | undefined {
    const { session, reception } = this.lane.stream;
    if (!session.description.ecn?.receive) return undefined;
    session.meter.count(ECN_REPORTS, 'substituted');
    return wrapCounts(reception.ecnCounters());
  }

  /** Weir cannot send less of a transcoded stream, so after a CE mark it no longer claims that it would. */
  override ecn(_reporter: Member, _highestSequence: number | undefined, { ce }: EcnCounters): undefined {
    if (ce > 0) this.lane.marks = false;
    return undefined;
  }

  override extended(): undefined {
    return undefined;
  }

  /** Takes each of the source's packets, and gives prompt feedback on congestion. `source` is its view. */
  watch(packet: RtpPacket, source: View): void {
    const { stream } = this.lane;
    const { reception, session } = stream;
    this.owesFeedback ||= packet.ecn === CE || reception.gap > 0;
    if (!this.owesFeedback || packet.arrival < this.feedbackAt + FEEDBACK_INTERVAL_MS) return;
    this.owesFeedback = false;
    this.feedbackAt = packet.arrival;
    if (!session.description.ecn?.receive || !stream.format.feedback.includes('nack ecn')) return;
    const [receiver] = this.lane.alias.view.session.members;
    const alias = receiver && source.alias(receiver);
    const report = {
      highestSequence: reception.highest >>> 0,
      counters: wrapCounts(reception.ecnCounters()),
    };
    alias?.sendFeedback([{ type: 'ecn', ssrc: alias.ssrc, media: stream.ssrc, ...report }]);
  }
}
