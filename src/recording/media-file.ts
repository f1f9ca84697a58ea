import type { MediaKind } from '../leg/description.ts';
import { type Block, Muxer, type Output, type TrackHeader } from './matroska/muxer.ts';
import { type AudioCodec, SHORTEST_SILENCE } from './payload/audio.ts';
import type { RecordedStream, TimedFrame } from './stream/recorded-stream.ts';
import { MAX_SKEW } from './stream/stream-clock.ts';

/** A gap in the audio of this many ms is filled with silence. It is less than one lost packet of 10 ms. */
const MAX_AUDIO_GAP = 8;
/** Audio is dropped if the track is already this many ms past its time. */
const MAX_AUDIO_OVERLAP = 15;
/**
 * A file states its highest frame rate, up to this. Without one, ffmpeg converts video that begins late to
 * 1,000 frames a second, and with a lower one it drops frames.
 */
const MAX_FRAME_RATE = 60;

/** A file that has been created for a recording. */
export interface FileOutput extends Output {
  /**
   * Names the file after its format. It is called before the first write, and again if the format changes.
   */
  setFormat(docType: Muxer['docType']): void;
  close(): void;
}

/**
 * One file, with an audio and a video track on one timeline. Each track is fed by one stream at a time.
 *
 * Players count audio samples and ignore gaps in their timestamps, so a gap would put the sound ahead of the
 * picture. The audio track is therefore continuous: losses, DTX and mutes are filled with silence.
 */
export class MediaFile {
  /** The stream that feeds each track. */
  readonly sources: Partial<Record<MediaKind, RecordedStream>> = {};
  /**
   * The file that one of its tracks went on in, after a change of codec. The other track follows at its next
   * key frame.
   */
  successor: MediaFile | undefined;
  private readonly muxer: Muxer;
  /** Each block has the latest time of its track so far, because B-frames must stay in decoding order. */
  private pending: (Block & { order: number })[] = [];
  private audioEnd: number | undefined;
  private videoTime = -1;

  /** `origin` is the time at which the file starts, in ms since the epoch. */
  constructor(
    private readonly output: FileOutput,
    private readonly origin: number,
  ) {
    this.muxer = new Muxer(output);
  }

  /** Whether a stream that starts with `header` can go in this file, whose tracks cannot change codec. */
  suits(kind: MediaKind, header: TrackHeader): boolean {
    const track = this.muxer.tracks[kind];
    if (!track) return true;
    return kind === 'video'
      ? track.codecId === header.codecId
      : JSON.stringify(track) === JSON.stringify(header);
  }

  /** Makes `stream` the source of its track, from the key frame with this header. */
  switchTo(stream: RecordedStream, header: TrackHeader): void {
    this.sources[stream.info.kind] = stream;
    this.muxer.tracks[stream.info.kind] ??= header;
    this.output.setFormat(this.muxer.docType);
  }

  add(frame: TimedFrame): void {
    if (frame.stream.audio) this.addAudio(frame, frame.stream.audio);
    else this.addVideo(frame);
  }

  /** Writes what was added. */
  flush(): void {
    // Silence is written as the video goes on, so that the tracks stay interleaved through a long mute.
    const codec = this.sources.audio?.audio;
    if (codec) this.fillSilence(codec, this.videoTime - MAX_SKEW);
    if (this.pending.length === 0) return;
    this.muxer.write(this.pending.sort((a, b) => a.order - b.order));
    this.pending = [];
  }

  finish(): void {
    this.flush();
    this.muxer.finish();
    this.output.close();
  }

  private addAudio({ time: sampledAt, duration = 0, data }: TimedFrame, codec: AudioCodec): void {
    const time = sampledAt - this.origin;
    this.audioEnd ??= time < MAX_SKEW ? 0 : time;
    if (this.audioEnd - time > MAX_AUDIO_OVERLAP) return;
    this.fillSilence(codec, time);
    this.appendAudio({ data, duration });
  }

  private fillSilence(codec: AudioCodec, until: number): void {
    const gap = (): number => until - (this.audioEnd ?? until);
    if (gap() < MAX_AUDIO_GAP) return;
    // The tenth of a millisecond keeps a rounding error from splitting a whole frame into short ones.
    while (gap() + 0.1 >= SHORTEST_SILENCE) this.appendAudio(codec.silence(gap() + 0.1));
  }

  private appendAudio({ data, duration }: { data: Buffer; duration: number }): void {
    const time = this.audioEnd ?? 0;
    this.pending.push({ kind: 'audio', time, order: time, duration, key: true, data });
    this.audioEnd = time + duration;
  }

  private addVideo({ time: sampledAt, data, header, interval, isReordered }: TimedFrame): void {
    if (interval > 0) {
      const rate = Math.min(Math.ceil(1000 / interval - 0.1), MAX_FRAME_RATE);
      this.muxer.frameRate = Math.max(this.muxer.frameRate ?? 1, rate);
    }
    const time = Math.max(sampledAt - this.origin, isReordered ? 0 : this.videoTime + 1);
    this.videoTime = Math.max(this.videoTime, time);
    this.pending.push({ kind: 'video', time, order: this.videoTime, duration: 1, key: !!header, data });
  }
}
