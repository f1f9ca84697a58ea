import type { StreamInfo } from '../room/recording/batch.ts';
import { type FileOutput, MediaFile } from './media-file.ts';
import { RecordedStream, type TimedFrame } from './stream/recorded-stream.ts';
import type { WallOffsets } from './stream/stream-clock.ts';

/** A stream has stopped if it sent nothing later than this many ms after another stream's frame. */
const OVERLAP = 200;
/** The most files that one leg can cause, by changing codec or by sending many streams. */
export const MAX_FILES_PER_LEG = 100;

export interface LegWriterContext {
  /** `startedAt` is in ms since the epoch. */
  createFile(leg: string | undefined, startedAt: number): FileOutput;
  /** Reports that a stream is left out of the recording. */
  skip(stream: StreamInfo, reason: 'unsupported-codec' | 'too-many-files'): void;
}

/**
 * Writes the streams of one leg, or the mix. A leg's audio and video share a file. A further source of either
 * kind, such as a shared screen, gets another file, and so does a change of codec.
 */
export class LegWriter {
  readonly streams = new Set<RecordedStream>();
  /** Whether the leg has left. */
  ended = false;
  private files: MediaFile[] = [];
  private filesCreated = 0;
  private readonly wallOffsets: WallOffsets = new Map();
  private readonly skipped = new Set<string>();

  constructor(private readonly context: LegWriterContext) {}

  /** Returns undefined if the stream cannot be recorded. */
  addStream(info: StreamInfo, now: number): RecordedStream | undefined {
    const stream = new RecordedStream(info, this.wallOffsets, now);
    if (!stream.isSupported) return void this.skip(info, 'unsupported-codec');
    this.streams.add(stream);
    return stream;
  }

  /** Writes the frames whose packets arrived by `time`. */
  write(time: number): void {
    const queues = [...this.streams].map((stream) => stream.release(time));
    for (const frame of mergeByTime(queues)) this.fileFor(frame)?.add(frame);
    for (const file of this.files) file.flush();
  }

  finish(): void {
    for (const file of this.files.splice(0)) file.finish();
  }

  /** The file in which the frame belongs, if any. A stream can take over a track only at a key frame. */
  private fileFor(frame: TimedFrame): MediaFile | undefined {
    const { stream, header, arrival } = frame;
    const { kind, mid, simulcast } = stream.info;
    const own = this.files.find(({ sources }) => sources[kind] === stream);
    if (own) return own;

    const hasStopped = (other: RecordedStream): boolean => other.lastArrival < arrival + OVERLAP;
    // The track of a stream that this one replaces, or of another simulcast stream of the same source.
    let file = this.files.find(({ sources: { [kind]: other } }) => {
      return other?.info.mid === mid && (hasStopped(other) || (simulcast && other.info.simulcast));
    });
    const rival = file?.sources[kind];
    if (rival && !hasStopped(rival) && stream.pixels <= rival.pixels) return undefined;
    if (!header) return void stream.missKeyFrame(arrival);

    if (file && !file.suits(kind, header)) {
      this.files = this.files.filter((other) => other !== file);
      file.finish();
      file = undefined;
    }
    file ??= this.files.find(({ sources }) => !sources[kind]) ?? this.createFile(frame);
    file?.switchTo(stream, header);
    return file;
  }

  private createFile({ stream: { info }, time }: TimedFrame): MediaFile | undefined {
    if (this.filesCreated === MAX_FILES_PER_LEG) return void this.skip(info, 'too-many-files');
    this.filesCreated++;
    const file = new MediaFile(this.context.createFile(info.leg, time), time);
    this.files.push(file);
    return file;
  }

  /** Reports each reason once for each codec. */
  private skip(info: StreamInfo, reason: Parameters<LegWriterContext['skip']>[1]): void {
    const key = `${reason} ${info.format.codec}`;
    if (!this.skipped.has(key)) this.context.skip(info, reason);
    this.skipped.add(key);
  }
}

/** Merges the streams' frames, earliest first, and keeps each stream's own order. */
function* mergeByTime(queues: TimedFrame[][]): Generator<TimedFrame> {
  for (;;) {
    let earliest: TimedFrame[] | undefined;
    for (const queue of queues) {
      if (queue[0] && queue[0].time < (earliest?.[0]?.time ?? Number.POSITIVE_INFINITY)) earliest = queue;
    }
    const frame = earliest?.shift();
    if (!frame) return;
    yield frame;
  }
}
