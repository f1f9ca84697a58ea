import type { StreamInfo } from '../room/recording/batch.ts';
import type { Skipped } from './disk/folder.ts';
import { type FileOutput, MediaFile } from './media-file.ts';
import { audioCodecFor } from './payload/audio.ts';
import type { Depacketiser } from './payload/depacketiser.ts';
import { videoDepacketiserFor } from './payload/video.ts';
import { RecordedStream, type TimedFrame } from './stream/recorded-stream.ts';
import type { WallOffsets } from './stream/stream-clock.ts';

/**
 * How many ms packets are held: at most, while a missing one may still be reordered or retransmitted, and at
 * least, so that the rest of their frame has come. A kill loses what is held.
 */
const HOLD = { most: 1000, least: 100 };
/** A stream has stopped if it sent nothing later than this many ms after another stream's frame. */
const OVERLAP = 200;
/** A stream is reported when its frames have been of no use for this many ms. */
const UNDECODABLE_AFTER = 15_000;
/** The most files that one leg can cause, by changing codec or by sending many streams. */
export const MAX_FILES_PER_LEG = 100;
const MAX_DEPACKETISERS = 32;

export interface LegWriterContext {
  /** `startedAt` is in ms since the epoch. */
  createFile(leg: string | undefined, startedAt: number): FileOutput;
  /** Reports that a stream is left out of the recording. */
  skip(stream: StreamInfo, reason: Skipped['reason']): void;
}

/**
 * Writes the streams of one leg, or the mix. A leg's audio and video share a file. A further source of either
 * kind, such as a shared screen, gets another file, and so does a change of codec.
 */
export class LegWriter {
  readonly streams = new Set<RecordedStream>();
  /** Whether the leg has left. */
  ended = false;
  private readonly files = new Set<MediaFile>();
  private filesCreated = 0;
  private readonly wallOffsets: WallOffsets = new Map();
  /** By SSRC and format. They outlast a mute or a hold, after which parameter sets may not be sent again. */
  private readonly depacketisers = new Map<string, Depacketiser>();
  private readonly skipped = new Set<string>();

  constructor(private readonly context: LegWriterContext) {}

  /** Returns undefined if the stream cannot be recorded. */
  addStream(info: StreamInfo, now: number): RecordedStream | undefined {
    const audio = info.kind === 'audio' ? audioCodecFor(info.format) : undefined;
    const depacketise = info.kind === 'audio' ? audio?.depacketise : this.videoDepacketiser(info);
    if (!depacketise) return void this.skip(info, 'unsupported-codec');
    const stream = new RecordedStream(info, depacketise, audio, this.wallOffsets, now);
    this.streams.add(stream);
    return stream;
  }

  /** Forgets a stream. It is reported if it sent frames, and no file has its m-line in its codec. */
  removeStream(stream: RecordedStream): void {
    const { kind, mid, format } = stream.info;
    const isWritten = [...this.files].some(({ sources: { [kind]: source } }) => {
      return source?.info.mid === mid && source.info.format.codec === format.codec;
    });
    if (Number.isFinite(stream.droppingSince) && !isWritten) this.skip(stream.info, 'undecodable');
    this.streams.delete(stream);
  }

  /** Writes the frames that need not be held any longer. With a `now` of infinity, that is all of them. */
  write(now: number): void {
    const streams = [...this.streams];
    // The streams wait together, which keeps them interleaved. To choose a track for one that has none, it
    // must be known which of the others go on.
    const waitingSince = streams.map((stream) => (this.fileOf(stream) ? stream.waitingSince : 0));
    const time = Math.max(now - HOLD.most, Math.min(now, ...waitingSince) - HOLD.least);
    for (const frame of mergeByTime(streams.map((stream) => stream.release(time))))
      this.fileFor(frame)?.add(frame);
    for (const file of this.files) file.flush();
    for (const { info, lastArrival, droppingSince } of streams)
      if (lastArrival > droppingSince + UNDECODABLE_AFTER) this.skip(info, 'undecodable');
  }

  finish(): void {
    for (const stream of this.streams) this.removeStream(stream);
    for (const file of this.files) this.finishFile(file);
  }

  private fileOf(stream: RecordedStream): MediaFile | undefined {
    return [...this.files].find(({ sources }) => sources[stream.info.kind] === stream);
  }

  /** The file in which the frame belongs, if any. A stream can take over a track only at a key frame. */
  private fileFor(frame: TimedFrame): MediaFile | undefined {
    const { stream, header, arrival } = frame;
    const { kind, mid, simulcast } = stream.info;
    const own = this.fileOf(stream);
    if (own && !own.successor) return own;

    const hasStopped = (other: RecordedStream): boolean => other.lastArrival < arrival + OVERLAP;
    // The track of a stream that this one replaces, or of another simulcast stream of the same source.
    const before =
      own ??
      [...this.files].find(({ sources: { [kind]: other } }) => {
        return other?.info.mid === mid && (hasStopped(other) || (simulcast && other.info.simulcast));
      });
    const rival = own ? undefined : before?.sources[kind];
    if (rival && !hasStopped(rival) && stream.pixels <= rival.pixels) return undefined;
    // A slow source may send nothing after this picture, so a larger stream that has it too has not stopped.
    if (rival && simulcast && stream.pixels < rival.pixels && rival.lastArrival > arrival - OVERLAP)
      return undefined;
    if (!header) {
      stream.missKeyFrame(arrival);
      return own;
    }
    const stays = before && !before.successor && before.suits(kind, header);
    const file = stays ? before : before ? this.moveOn(before, frame) : this.vacantFile(frame);
    file?.switchTo(stream, header);
    return file;
  }

  /** A file that has never had a track of the frame's kind, and expects none. */
  private vacantFile(frame: TimedFrame): MediaFile | undefined {
    const files = [...this.files];
    const isVacant = (file: MediaFile): boolean =>
      !file.sources[frame.stream.info.kind] &&
      !file.successor &&
      !files.some(({ successor }) => successor === file);
    return files.find(isVacant) ?? this.createFile(frame);
  }

  /** Ends the frame's track in `file`, and returns the file that it goes on in. */
  private moveOn(file: MediaFile, frame: TimedFrame): MediaFile | undefined {
    delete file.sources[frame.stream.info.kind];
    const next = file.successor ?? this.createFile(frame);
    const other = file.sources.audio ?? file.sources.video;
    file.successor = next;
    // A track that is still in an earlier file goes straight to the latest.
    for (const earlier of this.files) if (earlier.successor === file) earlier.successor = next;
    if (!other || !next) this.finishFile(file);
    return next;
  }

  private createFile({ stream: { info }, time }: TimedFrame): MediaFile | undefined {
    if (this.filesCreated === MAX_FILES_PER_LEG) return void this.skip(info, 'too-many-files');
    this.filesCreated++;
    const file = new MediaFile(this.context.createFile(info.leg, time), time);
    this.files.add(file);
    return file;
  }

  private finishFile(file: MediaFile): void {
    this.files.delete(file);
    file.finish();
  }

  private videoDepacketiser({ ssrc, format, parameterSets }: StreamInfo): Depacketiser | undefined {
    const { depacketisers } = this;
    const key = JSON.stringify([ssrc, format.codec, format.parameters]);
    const known = parameterSets?.length ? undefined : depacketisers.get(key);
    const depacketise = known ?? videoDepacketiserFor(format, parameterSets);
    if (depacketisers.size === MAX_DEPACKETISERS) depacketisers.clear();
    if (depacketise) depacketisers.set(key, depacketise);
    return depacketise;
  }

  /** Reports each reason once for each codec. */
  private skip(info: StreamInfo, reason: Skipped['reason']): void {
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
