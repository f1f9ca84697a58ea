import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import { timestampDistance } from '../../wire/numbers.ts';
import type { KeyFrameHistory } from '../forwarding/key-frames/history.ts';
import { Replay } from '../forwarding/key-frames/replay.ts';
import { ParsedPacket } from '../forwarding/parsed-packet.ts';
import { SourceStream } from '../forwarding/source-stream.ts';
import type { PacketLog } from './batch.ts';

/**
 * A sender has this many ms to answer a recording's request for a key frame. With the wait for the next
 * batch, that is less than the writer holds a leg's first sound, so the picture can still begin the file.
 */
const ANSWER_MS = 500;
/** Many encoders make a key frame every 2 s, which is worth waiting for. One this many ms old shows otherwise. */
const STALE_KEY_MS = 2500;

const found = new ParsedPacket();

/** The video that was kept from before a recording took a stream. It stands in for a key frame that is late. */
export class Backlog {
  /** When the recording took the stream. */
  readonly until: number;
  private readonly keyAt: number;

  constructor(private readonly stream: ReceiveStream) {
    this.until = stream.session.timeline.now;
    this.keyAt = this.source?.lastKeyAt ?? Number.NEGATIVE_INFINITY;
  }

  /** Whether the recording has had no key frame in time, and the kept packets run up to the live ones. */
  get isDue(): boolean {
    const { source } = this;
    const { now } = this.stream.session.timeline;
    if (!source?.lateStart || now < this.until + ANSWER_MS) return false;
    const { history, isAdopted } = source.lateStart;
    if (!history.isWhole || history.lastSequence < source.highest) return false;
    const isEarlier = isAdopted || source.lastKeyAt === this.keyAt;
    return isEarlier && now > this.arrivalOf(history.keyTimestamp, history) + STALE_KEY_MS;
  }

  /** Logs the kept packets under the sender's own numbers. */
  copyTo(log: PacketLog, id: number): void {
    const { source, stream } = this;
    if (!source?.lateStart) return;
    const { history } = source.lateStart;
    const inserted = source.highest - stream.reception.highest;
    const { packet } = found;
    for (const replay = new Replay(history, undefined); replay.next(found, this.until); ) {
      // Padding may have any timestamp.
      packet.arrival = this.arrivalOf(
        packet.payloadLength > 0 ? packet.timestamp : history.keyTimestamp,
        history,
      );
      log.add(id, packet, found.sequence - inserted, packet.payloadStart);
    }
  }

  /** A translator keeps no packets, and has none. */
  private get source(): SourceStream | undefined {
    const { sink } = this.stream;
    return sink instanceof SourceStream ? sink : undefined;
  }

  /** Only the newest frame's arrival is kept, so the others follow from their timestamps. */
  private arrivalOf(timestamp: number, { latestAt, latestTimestamp }: KeyFrameHistory): number {
    return latestAt - (1000 * timestampDistance(latestTimestamp, timestamp)) / this.stream.format.clockRate;
  }
}
