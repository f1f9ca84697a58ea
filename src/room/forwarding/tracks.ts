import type { Timer } from '../../base/timeline.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import { Unwrapper } from '../../leg/repair/unwrapper.ts';
import type { ModeContext } from '../mode.ts';
import type { Consensus } from '../pause/consensus.ts';
import { DisplacedStream } from '../pause/displaced-stream.ts';
import type { PauseSession } from '../pause/pause-session.ts';
import { chooseLayer, NO_LIMITS } from './choice.ts';
import type { SourceStream } from './source-stream.ts';
import { signalledLayer, Track } from './track.ts';

/** SSRCs that start this close together are separate sources. */
const TOGETHER_MS = 200;
/**
 * On an m-line known to carry several sources, a new SSRC replaces one only if that has been silent this
 * long.
 */
const GONE_MS = 1000;

export interface TrackListener {
  /** The track is new, or has a new stream or codec. */
  trackChanged(track: Track): void;
  /** `bye` is false when the source merely fell silent. */
  trackEnded(track: Track, bye: boolean): void;
}

/** Sorts a room's streams into tracks. */
export class Tracks implements Iterable<Track> {
  private readonly all = new Set<Track>();
  private readonly byStream = new Map<ReceiveStream, Track>();
  /** The m-lines on which two SSRCs have been seen sending side by side. */
  private readonly shared = new WeakSet<MediaSection>();
  /** Tracks that began beside another on their m-line, and when. */
  private readonly newcomers = new Map<Track, number>();
  /** The streams that were paused when another SSRC took their place. */
  private readonly displaced = new Map<ReceiveStream, DisplacedStream>();
  private readonly timer: Timer;

  constructor(
    private readonly room: ModeContext,
    private readonly listener: TrackListener,
  ) {
    this.timer = room.timeline.timer(() => this.retirePredecessors());
  }

  [Symbol.iterator](): Iterator<Track> {
    return this.all.values();
  }

  /** The best live stream of the track that `stream` belongs to, and any that are better. */
  bestStreamsOf(stream: ReceiveStream): ReceiveStream[] | undefined {
    const track = this.byStream.get(stream);
    return track && chooseLayer(track, NO_LIMITS).wanted.map((layer) => layer.stream);
  }

  sourceOf(stream: ReceiveStream): SourceStream | undefined {
    return this.byStream.get(stream)?.sourceOf(stream);
  }

  consensusOf(stream: ReceiveStream): Consensus | undefined {
    return this.sourceOf(stream)?.pause.consensus ?? this.displaced.get(stream)?.consensus;
  }

  add(stream: ReceiveStream, pauseSession: PauseSession): void {
    if (stream.isRepair) stream.sink = new Unwrapper(stream);
    else this.join(this.trackFor(stream), stream, pauseSession);
  }

  remove(stream: ReceiveStream, bye: boolean): void {
    const track = this.byStream.get(stream);
    const layer = track?.sourceOf(stream);
    this.byStream.delete(stream);
    this.stopAsking(stream);
    if (!track || !layer) return;
    track.remove(layer);
    if (track.present.length > 0) return;
    this.all.delete(track);
    this.newcomers.delete(track);
    if (this.newcomers.size === 0) this.timer.cancel();
    this.listener.trackEnded(track, bye);
  }

  private join(existing: Track | undefined, stream: ReceiveStream, pauseSession: PauseSession): void {
    const track =
      existing ??
      new Track(this.room, pauseSession, stream, (changed) => this.listener.trackChanged(changed));
    if (!existing && this.on(stream.section).length > 0) {
      this.newcomers.set(track, this.room.timeline.now);
      if (!this.timer.armed) this.timer.after(GONE_MS);
    }
    this.all.add(track);
    this.byStream.set(stream, track);
    const displaced = track.add(stream);
    if (displaced) this.setAside(displaced, stream, track, pauseSession);
    this.listener.trackChanged(track);
  }

  private stopAsking(stream: ReceiveStream): void {
    this.displaced.get(stream)?.close();
    this.displaced.delete(stream);
  }

  private on(section: MediaSection): Track[] {
    return [...this.all].filter((track) => track.stream.section === section);
  }

  /**
   * Ends each track that stopped just as another began on its m-line. It was the same source, and must not
   * keep a slot from its successor.
   */
  private retirePredecessors(): void {
    const { now } = this.room.timeline;
    for (const [track, startedAt] of this.newcomers) {
      if (now < startedAt + GONE_MS) continue;
      this.newcomers.delete(track);
      if (track.lastMediaAt < startedAt + TOGETHER_MS) continue;
      for (const { stream, lastMediaAt, simulcast } of this.on(track.stream.section)) {
        if (!simulcast && !stream.silenced && lastMediaAt < startedAt + TOGETHER_MS) stream.end('replaced');
      }
    }
    if (this.newcomers.size > 0) this.timer.after(TOGETHER_MS);
  }

  /**
   * Finds the track that a new SSRC continues. It nearly always is the same source, so that is assumed at
   * once and no packet is lost.
   */
  private trackFor(stream: ReceiveStream): Track | undefined {
    const { section } = stream;
    const siblings = this.on(section);
    if (signalledLayer(stream) !== undefined) {
      return siblings.find((track) => signalledLayer(track.stream) !== undefined);
    }
    const { now } = this.room.timeline;
    const announced = ({ ssrc }: ReceiveStream): boolean =>
      section.description.remoteSources.some((source) => source.ssrc === ssrc);
    return siblings.find((track) => {
      if (track.simulcast || (announced(stream) && announced(track.stream))) return false;
      if (this.shared.has(section)) return !track.stream.held && now - track.stream.lastRtpAt > GONE_MS;
      return now - (track.present[0]?.startedAt ?? now) > TOGETHER_MS;
    });
  }

  /**
   * Watches an SSRC that was replaced. If it goes on sending, it gets its track back and the successor gets a
   * new one.
   */
  private setAside(
    old: ReceiveStream,
    successor: ReceiveStream,
    track: Track,
    pauseSession: PauseSession,
  ): void {
    this.byStream.delete(old);
    if (old.history.isPaused) this.displaced.set(old, new DisplacedStream(this.room, pauseSession, old));
    old.sink = {
      endsEcn: true,
      onFormat: () => {},
      onRtp: (packet, format, arrival) => {
        if (arrival !== 'fresh' || packet.payloadLength === 0) return;
        this.displaced.get(old)?.onRtp();
        const holds = this.byStream.get(successor) === track;
        // Two SSRCs cannot both be one simulcast layer.
        if (holds && track.simulcast) return;
        this.stopAsking(old);
        this.shared.add(old.section);
        this.join(holds ? track : this.trackFor(old), old, pauseSession);
        if (holds) this.join(undefined, successor, pauseSession);
        this.sourceOf(old)?.onRtp(packet, format, arrival);
      },
    };
  }
}
