import { type Batch, packetsOf } from '../room/recording/batch.ts';
import type { Skipped } from './disk/folder.ts';
import { LegWriter, type LegWriterContext } from './leg-writer.ts';
import type { RecordedStream } from './stream/recorded-stream.ts';

/** What came of writing one batch. */
export interface Progress {
  /** The streams whose senders should be asked for a key frame. */
  keyFrames: number[];
  skipped: Skipped[];
  droppedFrames: number;
}

/**
 * Turns a media worker's batches into files. It keeps no time of its own, and reaches the disk only by
 * `createFile`.
 */
export class RecordingWriter {
  private readonly legs = new Map<number, LegWriter>();
  private readonly streams = new Map<number, RecordedStream>();
  private readonly skipped: Skipped[] = [];
  private readonly context: LegWriterContext;

  constructor(createFile: LegWriterContext['createFile']) {
    this.context = {
      createFile,
      skip: ({ leg, format }, reason) => this.skipped.push({ leg, codec: format.codec, reason }),
    };
  }

  write(batch: Batch): Progress {
    if (batch.isFirst) this.finish();
    this.read(batch);
    const progress: Progress = { keyFrames: [], skipped: [], droppedFrames: 0 };
    for (const [group, leg] of this.legs) {
      const isLast = leg.ended || batch.state !== 'running';
      leg.write(isLast ? Number.POSITIVE_INFINITY : batch.now);
      for (const stream of leg.streams) {
        if (stream.takeKeyFrameRequest(batch.now)) progress.keyFrames.push(stream.info.id);
        progress.droppedFrames += stream.droppedFrames;
        stream.droppedFrames = 0;
        if (!stream.isDrained) continue;
        leg.removeStream(stream);
        this.streams.delete(stream.info.id);
      }
      if (!isLast) continue;
      leg.finish();
      this.legs.delete(group);
    }
    return { ...progress, skipped: this.skipped.splice(0) };
  }

  /** Writes the packets that are still held, and completes every file. */
  finish(): void {
    for (const leg of this.legs.values()) {
      leg.write(Number.POSITIVE_INFINITY);
      leg.finish();
    }
    this.legs.clear();
    this.streams.clear();
  }

  private read(batch: Batch): void {
    for (const info of batch.started) {
      const leg = this.legs.get(info.group) ?? new LegWriter(this.context);
      this.legs.set(info.group, leg);
      const stream = leg.addStream(info, batch.now);
      if (stream) this.streams.set(info.id, stream);
    }
    for (const packet of packetsOf(batch)) this.streams.get(packet.stream)?.add(packet);
    for (const report of batch.reports) this.streams.get(report.stream)?.noteReport(report);
    for (const stream of batch.endedStreams.map((id) => this.streams.get(id)))
      if (stream) stream.ended = true;
    for (const leg of batch.endedGroups.map((group) => this.legs.get(group))) if (leg) leg.ended = true;
  }
}
