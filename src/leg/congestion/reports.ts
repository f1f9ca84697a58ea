import type { Observation } from '../../congestion/breakers.ts';
import { type Ssrc, sequenceDistance } from '../../wire/numbers.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import type { Outlet } from '../outlet.ts';
import type { Session } from '../session.ts';

/** An outlet's cumulative counts when it was last reported on. */
interface Reported {
  highest: number;
  lost: number;
  packets: number;
}

/** Turns the cumulative counts in receiver reports and ECN feedback into what is new in them. */
export class ReportReader {
  private readonly reported = new WeakMap<Outlet, Reported>();
  private readonly marks = new WeakMap<Outlet, number>();

  /** Undefined if the datagram says nothing about what Weir sends. */
  read(session: Session, packets: readonly RtcpPacket[]): Observation | undefined {
    const news: Observation = { expected: 0, lost: 0, marked: 0, packets: 0, roundTrip: session.roundTrip };
    let relevant = false;
    const note = (media: Ssrc, highest: number | undefined, lost: number, marks?: number): void => {
      const outlet = session.outlets.get(media);
      if (!outlet || outlet.packets === 0) return;
      relevant = true;
      if (highest !== undefined) this.noteProgress(news, outlet, highest, lost);
      if (marks !== undefined) this.noteMarks(news, outlet, marks);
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

  private noteProgress(news: Observation, outlet: Outlet, highest: number, missing: number): void {
    // What the pacer dropped was not lost on the path.
    const lost = missing - outlet.exit.dropped;
    const behind = -sequenceDistance(highest, outlet.highest);
    if (behind < 0) return;
    const reached = outlet.highest - behind;
    // The first counts may be from before a restart, which also left a gap.
    const before = this.reported.get(outlet) ?? {
      highest: outlet.highest - outlet.packets,
      lost,
      packets: 0,
    };
    if (reached < before.highest) return;
    const expected = reached - before.highest;
    news.expected += expected;
    // ECN feedback counts losses in 16 bits.
    const fresh = Math.max(0, sequenceDistance(lost, before.lost));
    news.lost += Math.min(expected, fresh);
    news.packets += outlet.packets - before.packets;
    this.reported.set(outlet, { highest: reached, lost: before.lost + fresh, packets: outlet.packets });
  }

  /** Marks that Weir set itself say nothing of the path. Some of those may still be on their way. */
  private noteMarks(news: Observation, outlet: Outlet, marks: number): void {
    // More marks than packets are from before a restart.
    const before = this.marks.get(outlet) ?? (marks > outlet.packets ? marks : 0);
    const fresh = Math.max(0, sequenceDistance(marks - outlet.exit.marked, before));
    news.marked += fresh;
    this.marks.set(outlet, before + fresh);
  }
}
