import type { ReportDelta } from '../../congestion/circuit-breakers.ts';
import { type ExtendedSequence, type Ssrc, sequenceDistance } from '../../wire/numbers.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';

/** One SSRC that Weir sends. */
export interface ReportedStream {
  readonly packets: number;
  readonly highest: ExtendedSequence;
  /** How many of its packets the pacer has dropped, and marked CE. */
  readonly dropped: number;
  readonly marked: number;
  /** `previous` is set if the SSRC was sent before a hold or a restart, which the receiver's counts cover too. */
  readonly history: { readonly previous: ExtendedSequence | undefined };
}

export interface ReportedSession {
  readonly sendStreams: ReadonlyMap<Ssrc, ReportedStream>;
  /** In ms. */
  readonly roundTrip: number | undefined;
}

/** A stream's cumulative counts when it was last reported on. */
interface Reported {
  highest: number;
  lost: number;
  packets: number;
}

/** Turns the cumulative counts in receiver reports and ECN feedback into the changes since the last ones. */
export class ReportReader {
  private readonly reported = new WeakMap<ReportedStream, Reported>();
  private readonly marks = new WeakMap<ReportedStream, number>();

  /** Returns undefined if the datagram says nothing about what Weir sends. */
  read(session: ReportedSession, packets: readonly RtcpPacket[]): ReportDelta | undefined {
    const delta: ReportDelta = { expected: 0, lost: 0, marked: 0, packets: 0, roundTrip: session.roundTrip };
    let relevant = false;
    const note = (media: Ssrc, highest: number | undefined, lost: number, marks?: number): void => {
      const stream = session.sendStreams.get(media);
      if (!stream || stream.packets === 0) return;
      relevant = true;
      if (highest !== undefined) this.noteProgress(delta, stream, highest, lost);
      if (marks !== undefined) this.noteMarks(delta, stream, marks);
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
    return relevant ? delta : undefined;
  }

  private noteProgress(delta: ReportDelta, stream: ReportedStream, highest: number, missing: number): void {
    // What the pacer dropped was not lost on the path.
    const lost = missing - stream.dropped;
    const behind = -sequenceDistance(highest, stream.highest);
    if (behind < 0) return;
    const reached = stream.highest - behind;
    // The first report is only a starting point: its losses may date from before a restart of Weir.
    const before = this.reported.get(stream) ?? {
      highest: stream.highest - stream.packets,
      lost,
      packets: 0,
    };
    if (reached < before.highest) return;
    const expected = reached - before.highest;
    delta.expected += expected;
    // ECN feedback counts losses in 16 bits.
    const fresh = Math.max(0, sequenceDistance(lost, before.lost));
    delta.lost += Math.min(expected, fresh);
    delta.packets += stream.packets - before.packets;
    this.reported.set(stream, {
      highest: reached,
      lost: before.lost + fresh,
      packets: stream.packets,
    });
  }

  /**
   * Marks that Weir set itself are left out, as they say nothing of the path. Some may not have arrived yet.
   */
  private noteMarks(delta: ReportDelta, stream: ReportedStream, marks: number): void {
    // After a hold or a restart, the first count is only a starting point.
    const hasPast = stream.history.previous !== undefined || marks > stream.packets;
    const before = this.marks.get(stream) ?? (hasPast ? marks - stream.marked : 0);
    const fresh = Math.max(0, sequenceDistance(marks - stream.marked, before));
    delta.marked += fresh;
    this.marks.set(stream, before + fresh);
  }
}
