import type { Observation } from '../../congestion/breakers.ts';
import { type Ssrc, sequenceDistance } from '../../wire/numbers.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import type { RtpSession } from '../rtp-session.ts';
import type { SendStream } from '../send/send-stream.ts';

/** An outlet's cumulative counts when it was last reported on. */
interface Reported {
  highest: number;
  lost: number;
  packets: number;
}

/** Turns the cumulative counts in receiver reports and ECN feedback into what is new in them. */
export class ReportReader {
  private readonly reported = new WeakMap<SendStream, Reported>();
  private readonly marks = new WeakMap<SendStream, number>();

  /** Undefined if the datagram says nothing about what Weir sends. */
  read(session: RtpSession, packets: readonly RtcpPacket[]): Observation | undefined {
    const news: Observation = { expected: 0, lost: 0, marked: 0, packets: 0, roundTrip: session.roundTrip };
    let relevant = false;
    const note = (media: Ssrc, highest: number | undefined, lost: number, marks?: number): void => {
      const sendStream = session.sendStreams.get(media);
      if (!sendStream || sendStream.packets === 0) return;
      relevant = true;
      if (highest !== undefined) this.noteProgress(news, sendStream, highest, lost);
      if (marks !== undefined) this.noteMarks(news, sendStream, marks);
    };
    for (const packet of packets) {
      if (packet.type === 'sr' || packet.type === 'rr') {
        for (const { media, highestSequence, lost } of packet.blocks) note(media, highestSequence, lost);
      } else if (packet.type === 'ecn') {
        note(packet.media, packet.highestSequence, packet.counters.lost, packet.counters.ce);
      } else if (packet.type === 'xr') {
        const entries = packet.blocks.flatMap((block) => (block.type === 'ecn-summary' ? block.entries : []));
        for (const { media, counters } of entries) note(media, undefined, 0, counters.ce);
      }
    }
    return relevant ? news : undefined;
  }

  private noteProgress(news: Observation, sendStream: SendStream, highest: number, missing: number): void {
    // What the pacer dropped was not lost on the path.
    const lost = missing - sendStream.exit.dropped;
    const behind = -sequenceDistance(highest, sendStream.highest);
    if (behind < 0) return;
    const reached = sendStream.highest - behind;
    // The first counts may be from before a restart, which also left a gap.
    const before = this.reported.get(sendStream) ?? {
      highest: sendStream.highest - sendStream.packets,
      lost,
      packets: 0,
    };
    if (reached < before.highest) return;
    const expected = reached - before.highest;
    news.expected += expected;
    // ECN feedback counts losses in 16 bits.
    const fresh = Math.max(0, sequenceDistance(lost, before.lost));
    news.lost += Math.min(expected, fresh);
    news.packets += sendStream.packets - before.packets;
    this.reported.set(sendStream, {
      highest: reached,
      lost: before.lost + fresh,
      packets: sendStream.packets,
    });
  }

  /** Marks that Weir set itself say nothing of the path. Some of those may still be on their way. */
  private noteMarks(news: Observation, sendStream: SendStream, marks: number): void {
    // More marks than packets are from before a restart.
    const before = this.marks.get(sendStream) ?? (marks > sendStream.packets ? marks : 0);
    const fresh = Math.max(0, sequenceDistance(marks - sendStream.exit.marked, before));
    news.marked += fresh;
    this.marks.set(sendStream, before + fresh);
  }
}
