import { FRAME } from '../../../audio/pcm.ts';
import type { Leg } from '../../../leg/leg.ts';
import type { MediaSection } from '../../../leg/media-section.ts';
import type { ReceiveStream } from '../../../leg/receive/receive-stream.ts';
import type { LegState, SessionState } from '../../../leg/state.ts';
import { sendStreamStats } from '../../leg-stats.ts';
import type { MixListener, ModeContext, StreamUse } from '../../mode.ts';
import { routeStarted } from '../../moved-sources.ts';
import type { PauseSession } from '../../pause/pause-session.ts';
import type { RouteStats } from '../../stats.ts';
import { subscribes } from '../../subscription.ts';
import { FrameClock, type FrameListener } from '../../transcoding/frame-clock.ts';
import { capAudio, type Target, targetFor } from '../../transcoding/target.ts';
import { claimSsrc, isOnSection, isSuspended, sectionFor } from '../output-section.ts';
import { EncoderGroup } from './encoder-group.ts';
import { MixFrame } from './mix-frame.ts';
import type { MixInput } from './mix-input.ts';
import { MixOutput } from './mix-output.ts';
import { mixTap, TAP_TARGET } from './mix-tap.ts';

const DEFAULT_SPEAKERS = 3;
/** RTCP carries a contributor's SDES for this many report intervals after it was last in the mix. */
const DESCRIBED_FOR = 2;

/** Mixes a room's audio. Every 20 ms it reads a frame from each input and sends each leg its mix. */
export class AudioMix implements FrameListener {
  readonly outputs = new Map<LegState, MixOutput>();
  private inputs: MixInput[] = [];
  private groups: EncoderGroup[] = [];
  private hasEnded = false;
  private readonly mixFrame = new MixFrame();
  private readonly clock: FrameClock;

  constructor(
    private readonly room: ModeContext,
    private readonly pauseSessionOf: (session: SessionState) => PauseSession,
  ) {
    this.clock = new FrameClock(room.timeline, room.meter, this);
  }

  inputOf(stream: ReceiveStream): MixInput | undefined {
    return this.inputs.find((input) => input.stream === stream);
  }

  add(input: MixInput): void {
    this.inputs.push(input);
    this.clock.start();
  }

  /** Ends the stream's input. The input stays in the mix for one more frame, so that it fades out. */
  remove(stream: ReceiveStream): void {
    this.inputOf(stream)?.end();
    this.hasEnded = true;
  }

  legChanged(leg: Leg): void {
    for (const input of this.inputs) if (input.leg === leg && !input.ended) input.refresh();
    const section = sectionFor(leg, 'audio');
    const target = section && targetFor(section);
    const current = this.outputs.get(leg);
    if (current && !(target && suits(current, section, target)))
      this.removeOutput(leg, !isSuspended(current.section));
    if (!section || !target) return;
    const output = this.outputs.get(leg) ?? this.addOutput(leg, section, target, this.groupFor(target));
    const capped = capAudio(target, output.tmmbrLimits);
    output.refresh(capped, this.groupFor(capped));
    this.closeUnused();
  }

  removeOutput(leg: LegState, bye: boolean): void {
    this.outputs.get(leg)?.close(bye);
    this.outputs.delete(leg);
    this.closeUnused();
  }

  /** Gives `listener` the mix as Opus. Returns a function that stops that. */
  tap(listener: MixListener): () => void {
    const group = this.groupFor(TAP_TARGET);
    const sink = mixTap(listener, group);
    group.add(sink);
    return () => {
      group.remove(sink);
      this.closeUnused();
    };
  }

  useOf(stream: ReceiveStream): StreamUse {
    const { leg, pause, playout, selected } = this.inputOf(stream) as MixInput;
    const { state, wanted } = pause.consensus;
    const hearing = [...this.outputs.values()].filter(
      (each) => each.gate.wanted && subscribes(each.leg, leg),
    );
    return {
      state,
      receivers: wanted ? hearing.length : 0,
      playout: { ...playout.stats(), mixed: selected },
    };
  }

  stats(leg: Leg): RouteStats | undefined {
    const output = this.outputs.get(leg);
    if (!output) return undefined;
    const { sendStream, format, gate, tmmbrLimits, group } = output;
    const contributors = this.inputs
      .filter((input) => input.selected && subscribes(leg, input.leg))
      .map((input) => ({ leg: input.leg.id, ssrc: input.stream.ssrc }));
    const mix = { contributors, sharedEncoder: group.shares(output) };
    return {
      ...sendStreamStats(sendStream),
      codec: format.codec,
      state: gate.state,
      bitrateLimit: tmmbrLimits.bitrate,
      mix,
    };
  }

  onFrame(at: number): void {
    this.mixFrame.advance(at, this.inputs, this.room.description.options.mixedSpeakers ?? DEFAULT_SPEAKERS);
    for (const group of this.groups) group.play(at);
    if (this.hasEnded) this.closeEnded();
  }

  onSkip(frames: number): void {
    for (const group of this.groups) group.skip(frames);
  }

  close(): void {
    this.closeEnded();
  }

  private closeEnded(): void {
    this.hasEnded = false;
    for (const input of this.inputs) if (input.ended) input.playout.close();
    this.inputs = this.inputs.filter(({ ended }) => !ended);
    this.closeUnused();
  }

  private addOutput(leg: Leg, section: MediaSection, target: Target, group: EncoderGroup): MixOutput {
    const { session } = section;
    const pauseSession = this.pauseSessionOf(session);
    const output = new MixOutput(
      this.room,
      pauseSession,
      section,
      claimSsrc(section, target.format.clockRate),
      target,
      group,
      () => this.legChanged(leg),
    );
    output.reports.contributors = () => {
      const since = session.timeline.now - DESCRIBED_FOR * session.scheduler.interval;
      return this.inputs
        .filter((input) => input.lastMixedAt > since && subscribes(session.leg, input.leg))
        .sort((a, b) => b.lastMixedAt - a.lastMixedAt)
        .map(({ contributor }) => contributor.chunkIn(session));
    };
    this.outputs.set(session.leg, output);
    routeStarted(output, 'audio');
    return output;
  }

  private groupFor(target: Target): EncoderGroup {
    let group = this.groups.find((each) => each.target.key === target.key);
    if (group) return group;
    this.clock.start();
    group = new EncoderGroup(this.room.meter, this.mixFrame, target, this.clock.due - FRAME);
    this.groups.push(group);
    return group;
  }

  /** Closes the encoder groups that have no members, and stops the frame clock if there is nothing to mix. */
  private closeUnused(): void {
    for (const group of this.groups) if (group.size === 0) group.close();
    this.groups = this.groups.filter(({ size }) => size > 0);
    if (this.groups.length + this.inputs.length === 0) this.clock.stop();
  }
}

/**
 * Whether an output can go on after a renegotiation. A new clock rate needs a new SSRC (RFC 7160 §4.1),
 * unless SDP has fixed the SSRC.
 */
function suits(output: MixOutput, section: MediaSection, { format }: Target): boolean {
  const sameClock = format.clockRate === output.format.clockRate;
  return isOnSection(output, section) && (sameClock || section.description.localSource !== undefined);
}
