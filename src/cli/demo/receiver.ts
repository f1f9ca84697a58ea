import { CE, ECT0, ECT1 } from '../../wire/datagram.ts';
import { extendSequence, type Ssrc } from '../../wire/numbers.ts';
import type { EcnCounters, EcnFeedback, Report } from '../../wire/rtcp/packets.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import { Endpoint } from './endpoint.ts';

/** The receiver treats one ECN-capable packet in this many as marked CE, because loopback never congests. */
const MARK_EVERY = 16;

export interface Reception {
  first: number;
  highest: number;
  packets: number;
  marks: EcnCounters;
  /** The value of `marks` when it was last sent as feedback. */
  reported?: EcnCounters;
}

/** Counts what arrives, and reports it in RRs and ECN feedback (RFC 6679). */
export class Receiver extends Endpoint {
  readonly streams = new Map<Ssrc, Reception>();

  sendReport(): void {
    const { ssrc } = this;
    const feedback: EcnFeedback[] = [];
    const blocks = [...this.streams].map(([media, stream]) => {
      const { highest: highestSequence, marks } = stream;
      const lost = highestSequence - stream.first + 1 - stream.packets;
      if (marks.notEct < stream.packets) {
        stream.reported = { ...marks, lost };
        feedback.push({ type: 'ecn', ssrc, media, highestSequence, counters: stream.reported });
      }
      return { media, highestSequence, lost, fractionLost: 0, jitter: 0, lastSr: 0, delaySinceLastSr: 0 };
    });
    // Feedback goes in a datagram of its own, because Weir holds reports back to gather them but never holds
    // feedback.
    if (feedback.length > 0) this.sendRtcp({ type: 'rr', ssrc, blocks: [] }, ...feedback);
    this.sendRtcp({ type: 'rr', ssrc, blocks });
  }

  protected onRtp({ ssrc, sequence, ecn }: RtpPacket): void {
    let stream = this.streams.get(ssrc);
    if (!stream) {
      const marks = { ect0: 0, ect1: 0, ce: 0, notEct: 0, lost: 0, duplicates: 0 };
      stream = { first: sequence, highest: sequence, packets: 0, marks };
      this.streams.set(ssrc, stream);
    }
    stream.highest = Math.max(stream.highest, extendSequence(sequence, stream.highest));
    stream.packets++;
    if (ecn === CE || (ecn === ECT0 && stream.packets % MARK_EVERY === 0)) stream.marks.ce++;
    else if (ecn === ECT0) stream.marks.ect0++;
    else if (ecn === ECT1) stream.marks.ect1++;
    else stream.marks.notEct++;
  }

  protected onRtcp(): void {}

  protected isForwarded(report: Report): boolean {
    return report.type === 'sr' && this.streams.has(report.ssrc);
  }
}
