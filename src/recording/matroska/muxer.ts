import type { MediaKind } from '../../leg/description.ts';
import { element, elementStart, filler, float, idOf, text, unsigned } from './ebml.ts';

/** What a player needs to know of a track. `codecId` and `codecPrivate` follow Matroska's codec mappings. */
export type TrackHeader = { codecId: string; codecPrivate?: Buffer } & (
  | { width: number; height: number }
  | { sampleRate: number; channels: number; bitDepth?: number }
);

export interface Block {
  kind: MediaKind;
  /** In ms from the start of the file. */
  time: number;
  duration: number;
  key: boolean;
  data: Uint8Array;
}

/** Where a muxer's bytes go. A write is complete when it returns, or else it throws. */
export interface Output {
  write(bytes: Uint8Array, position: number): void;
}

/** The space before the first cluster. The header is written over as the file grows, and must always fit. */
export const HEADER_BYTES = 2048;
export const MAX_CODEC_PRIVATE = 1024;
/** Each number is also the track's TrackType. */
const TRACK_NUMBER = { video: 1, audio: 2 };
const WEBM_CODECS = ['V_VP8', 'V_VP9', 'V_AV1', 'A_OPUS'];
/** A block's time is a signed 16-bit offset from its cluster's. This keeps well within that, in ms. */
const MAX_CLUSTER_SPAN = 5000;
/** The least time between two entries of the seek index, in ms. */
const CUE_INTERVAL = { video: 1000, audio: 5000 };

/**
 * Writes Matroska (RFC 9559), or WebM if the codecs allow, with at most one audio and one video track.
 *
 * It holds nothing back: after each `write`, the output is a playable file with the right duration, and
 * lacks only the seek index. A track may be added at any time, and may fall silent for any time. General
 * muxers wait for a key frame on every track before they write a cluster, and a call may have none for
 * minutes.
 */
export class Muxer {
  readonly tracks: Partial<Record<MediaKind, TrackHeader>> = {};
  /** In ms. */
  duration = 0;
  /** The video's frames a second, once that is known. */
  frameRate: number | undefined;
  private size = HEADER_BYTES;
  private readonly cues: { kind: MediaKind; time: number; position: number }[] = [];

  constructor(private readonly output: Output) {}

  get docType(): 'webm' | 'matroska' {
    const isWebm = Object.values(this.tracks).every(({ codecId }) => WEBM_CODECS.includes(codecId));
    return isWebm ? 'webm' : 'matroska';
  }

  /** Appends blocks, whose tracks must be in `tracks`. Each video key frame starts a cluster. */
  write(blocks: readonly Block[]): void {
    const clusters: [Block, ...Block[]][] = [];
    for (const block of blocks) {
      const open = clusters.at(-1);
      const fits = open && Math.abs(block.time - open[0].time) < MAX_CLUSTER_SPAN;
      if (fits && !(block.key && block.kind === 'video')) open.push(block);
      else clusters.push([block]);
    }
    for (const cluster of clusters) this.writeCluster(cluster);
    this.writeHeader(undefined);
  }

  /** Appends the seek index, and states the file's size. */
  finish(): void {
    const segmentStart = this.fileStart(undefined).length;
    const points = this.cues.map(({ kind, time, position }) => {
      // ffmpeg seeks by the video track alone, and would skip the sound from before a camera was switched on.
      const kinds = new Set<MediaKind>(this.tracks.video ? ['video', kind] : [kind]);
      const positions = [...kinds].map((each) =>
        element('CueTrackPositions', [
          unsigned('CueTrack', TRACK_NUMBER[each]),
          unsigned('CueClusterPosition', position - segmentStart),
        ]),
      );
      return element('CuePoint', [unsigned('CueTime', time), ...positions]);
    });
    const cuesAt = this.size - segmentStart;
    this.append(element('Cues', points));
    this.writeHeader({ cuesAt, size: this.size - segmentStart });
  }

  private writeCluster(blocks: readonly [Block, ...Block[]]): void {
    const [{ kind, key, time: exactTime }] = blocks;
    const time = Math.round(exactTime);
    const position = this.size;
    const encoded = blocks.map((block) => simpleBlock(block, time));
    this.append(element('Cluster', [unsigned('Timestamp', time), ...encoded]));
    for (const block of blocks) this.duration = Math.max(this.duration, block.time + block.duration);
    const last = this.cues.at(-1);
    const isDue = last?.kind !== kind || time - last.time >= CUE_INTERVAL[kind];
    if (key && isDue && (kind === 'video' || last?.kind !== 'video'))
      this.cues.push({ kind, time, position });
  }

  private append(bytes: Buffer): void {
    this.output.write(bytes, this.size);
    this.size += bytes.length;
  }

  private writeHeader(finished: { cuesAt: number; size: number } | undefined): void {
    const entries = (['video', 'audio'] as const).flatMap((kind) => {
      const track = this.tracks[kind];
      return track
        ? [trackEntry(TRACK_NUMBER[kind], track, kind === 'video' ? this.frameRate : undefined)]
        : [];
    });
    const header = Buffer.concat([
      this.fileStart(finished?.size),
      element('Info', [
        float('Duration', this.duration),
        unsigned('TimestampScale', 1_000_000),
        text('MuxingApp', 'Weir'),
        text('WritingApp', 'Weir'),
      ]),
      ...(finished ? [seekHead(finished.cuesAt)] : []),
      element('Tracks', entries),
    ]);
    this.output.write(Buffer.concat([header, filler(HEADER_BYTES - header.length)]), 0);
  }

  private fileStart(segmentSize: number | undefined): Buffer {
    const ebml = [
      text('DocType', this.docType),
      unsigned('DocTypeVersion', 4),
      unsigned('DocTypeReadVersion', 2),
    ];
    return Buffer.concat([element('EBML', ebml), elementStart('Segment', segmentSize)]);
  }
}

/** The duration, in ms, from the first bytes of a file that a `Muxer` wrote. 0 if they hold none. */
export function durationOf(header: Buffer): number {
  const start = float('Duration', 0).subarray(0, 3);
  const at = header.indexOf(start) + start.length;
  return at >= start.length && at + 8 <= header.length ? header.readDoubleBE(at) : 0;
}

/** RFC 9559 §10.2. */
function simpleBlock({ kind, time, key, data }: Block, clusterTime: number): Buffer {
  const head = Buffer.from([0x80 | TRACK_NUMBER[kind], 0, 0, key ? 0x80 : 0]);
  head.writeInt16BE(Math.round(time) - clusterTime, 1);
  return element('SimpleBlock', [head, data]);
}

function seekHead(cuesAt: number): Buffer {
  const seek = element('Seek', [element('SeekID', [idOf('Cues')]), unsigned('SeekPosition', cuesAt)]);
  return element('SeekHead', [seek]);
}

function trackEntry(number: number, track: TrackHeader, frameRate: number | undefined): Buffer {
  return element('TrackEntry', [
    unsigned('TrackNumber', number),
    unsigned('TrackUID', number),
    unsigned('TrackType', number),
    unsigned('FlagLacing', 0),
    ...(frameRate ? [unsigned('DefaultDuration', Math.round(1e9 / frameRate))] : []),
    text('Language', 'und'),
    text('CodecID', track.codecId),
    ...(track.codecPrivate ? [element('CodecPrivate', [track.codecPrivate])] : []),
    'width' in track
      ? element('Video', [unsigned('PixelWidth', track.width), unsigned('PixelHeight', track.height)])
      : element('Audio', [
          float('SamplingFrequency', track.sampleRate),
          unsigned('Channels', track.channels),
          ...(track.bitDepth ? [unsigned('BitDepth', track.bitDepth)] : []),
        ]),
  ]);
}
