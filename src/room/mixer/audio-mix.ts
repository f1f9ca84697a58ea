import { FRAME } from '../../audio/pcm.ts';
import type { Leg } from '../../leg/leg.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import { outletStats } from '../leg-stats.ts';
import type { ModeContext, StreamUse } from '../mode.ts';
import type { PauseSession } from '../pause/pause-session.ts';
import type { RouteStats } from '../stats.ts';
import { subscribes } from '../subscription.ts';
import { FrameClock, type FrameListener } from '../transcoding/frame-clock.ts';
import { capAudio, type Target, targetFor } from '../transcoding/target.ts';
import { EncoderGroup } from './encoder-group.ts';
import { Listener } from './listener.ts';
import { MixFrame } from './mix-frame.ts';
import { claimSsrc, isPlaced, sectionFor } from './places.ts';
import type { Source } from './source.ts';

const DEFAULT_SPEAKERS = 3;
/** A contributor is described in the reports of this many intervals after it was last heard. */
const DESCRIBED_FOR = 2;

/** A room's audio: its sources, its listeners, and the clock by which the one is mixed for the other. */
export class AudioMix implements FrameListener {
  readonly listeners = new Map<Leg, Listener>();
  private sources: Source[] = [];
  private ensembles: EncoderGroup[] = [];
  private hasEnded = false;
  private readonly blend = new MixFrame();
  private readonly clock: FrameClock;

  constructor(
    private readonly room: ModeContext,
    private readonly audienceOf: (session: RtpSession) => PauseSession,
  ) {
    this.clock = new FrameClock(room.timeline, room.meter, this);
  }

  sourceOf(stream: ReceiveStream): Source | undefined {
    return this.sources.find((source) => source.stream === stream);
  }

  add(source: Source): void {
    this.sources.push(source);
    this.clock.start();
  }

  /** Its source stays for one more frame, to fade out. */
  remove(stream: ReceiveStream): void {
    this.sourceOf(stream)?.end();
    this.hasEnded = true;
  }

  legChanged(leg: Leg): void {
    for (const source of this.sources) if (source.leg === leg && !source.ended) source.refresh();
    const section = sectionFor(leg, 'audio');
    const target = section && targetFor(section);
    const current = this.listeners.get(leg);
    if (current && !(target && suits(current, section, target))) this.removeListener(leg, true);
    if (!section || !target) return;
    const listener = this.listeners.get(leg) ?? this.addListener(section, target, this.ensembleFor(target));
    const capped = capAudio(target, listener.bounds);
    listener.refresh(capped, this.ensembleFor(capped));
    this.tidy();
  }

  removeListener(leg: Leg, bye: boolean): void {
    this.listeners.get(leg)?.close(bye);
    this.listeners.delete(leg);
    this.tidy();
  }

  useOf(stream: ReceiveStream): StreamUse {
    const { leg, demand, playout, selected } = this.sourceOf(stream) as Source;
    const { state, wanted } = demand.consensus;
    const hearing = [...this.listeners.values()].filter(
      (each) => each.gate.wanted && subscribes(each.leg, leg),
    );
    return {
      state,
      receivers: wanted ? hearing.length : 0,
      playout: { ...playout.stats(), mixed: selected },
    };
  }

  stats(leg: Leg): RouteStats | undefined {
    const listener = this.listeners.get(leg);
    if (!listener) return undefined;
    const { sendStream, format, gate, bounds, ensemble } = listener;
    const contributors = this.sources
      .filter((source) => source.selected && subscribes(leg, source.leg))
      .map((source) => ({ leg: source.leg.id, ssrc: source.stream.ssrc }));
    const mix = { contributors, sharedEncoder: ensemble.shares(listener) };
    return {
      ...outletStats(sendStream),
      codec: format.codec,
      state: gate.state,
      bitrateLimit: bounds.bitrate,
      mix,
    };
  }

  onFrame(at: number): void {
    this.blend.advance(at, this.sources, this.room.description.options.mixedSpeakers ?? DEFAULT_SPEAKERS);
    for (const ensemble of this.ensembles) ensemble.play(at);
    if (this.hasEnded) this.closeEnded();
  }

  onSkip(frames: number): void {
    for (const ensemble of this.ensembles) ensemble.skip(frames);
  }

  close(): void {
    this.closeEnded();
  }

  private closeEnded(): void {
    this.hasEnded = false;
    for (const source of this.sources) if (source.ended) source.playout.close();
    this.sources = this.sources.filter(({ ended }) => !ended);
    this.tidy();
  }

  private addListener(section: MediaSection, target: Target, ensemble: EncoderGroup): Listener {
    const { session } = section;
    const pauseSession = this.audienceOf(session);
    const listener = new Listener(
      this.room,
      pauseSession,
      section,
      claimSsrc(section),
      target,
      ensemble,
      () => this.legChanged(session.leg),
    );
    listener.reports.contributors = () => {
      const since = session.timeline.now - DESCRIBED_FOR * session.scheduler.interval;
      return this.sources
        .filter((source) => source.lastMixedAt > since && subscribes(session.leg, source.leg))
        .sort((a, b) => b.lastMixedAt - a.lastMixedAt)
        .map(({ contributor }) => contributor.chunkIn(session));
    };
    this.listeners.set(session.leg, listener);
    return listener;
  }

  private ensembleFor(target: Target): EncoderGroup {
    let ensemble = this.ensembles.find((each) => each.target.key === target.key);
    if (ensemble) return ensemble;
    this.clock.start();
    ensemble = new EncoderGroup(this.room.meter, this.blend, target, this.clock.due - FRAME);
    this.ensembles.push(ensemble);
    return ensemble;
  }

  /** Closes the ensembles that are empty, and stops the clock when nothing is left. */
  private tidy(): void {
    for (const ensemble of this.ensembles) if (ensemble.size === 0) ensemble.close();
    this.ensembles = this.ensembles.filter(({ size }) => size > 0);
    if (this.ensembles.length + this.sources.length === 0) this.clock.stop();
  }
}

/** Where the SSRC is Weir's choice, a new clock rate takes a new one (RFC 7160 §4.1). */
function suits(listener: Listener, section: MediaSection, { format }: Target): boolean {
  const sameClock = format.clockRate === listener.format.clockRate;
  return isPlaced(listener, section) && (sameClock || section.description.localSource !== undefined);
}
