import type { Meter } from '../base/meter.ts';
import type { Random } from '../base/random.ts';
import { Refusal } from '../base/refusal.ts';
import type { Timeline } from '../base/timeline.ts';
import type { CongestionStats } from '../leg/congestion/schema.ts';
import type { LegDescription } from '../leg/description.ts';
import type { LegContext } from '../leg/leg.ts';
import { Leg } from '../leg/leg.ts';
import type { ReceiveStream } from '../leg/receive/receive-stream.ts';
import type { LegState } from '../leg/state.ts';
import type { TransportHost, TransportSet } from '../transport/transport.ts';
import { Cascade, type CascadeContext } from './cascade/cascade.ts';
import type { HostContext } from './context.ts';
import { DataRelay } from './data/relay.ts';
import type { MediaSettings, RoomDescription } from './description.ts';
import type { LegEvent, MediaEvent } from './events.ts';
import { Mixer } from './mixer/mixer.ts';
import type { Mode, ModeContext } from './mode.ts';
import { pairOpaqueFlows } from './opaque-relay.ts';
import { reopenPausedStreams, resumeAfterRestart } from './pause/stopped-streams.ts';
import type { StreamPause } from './pause/stream-pause.ts';
import { Recorder } from './recording/recorder.ts';
import { Sfu } from './sfu/sfu.ts';
import { Translator } from './translator/translator.ts';

const MODES: Record<RoomDescription['mode'], new (context: ModeContext) => Mode> = {
  translator: Translator,
  sfu: Sfu,
  mixer: Mixer,
};

/** One conference: its legs, and the mode that connects them. */
export class Room implements CascadeContext, ModeContext {
  readonly timeline: Timeline;
  readonly random: Random;
  readonly meter: Meter;
  readonly transport: TransportHost;
  readonly legs = new Map<string, Leg>();
  readonly mode: Mode;
  readonly cascade: Cascade;
  readonly recorder: Recorder = new Recorder(this);
  readonly checkpointDue: LegContext['checkpointDue'];
  readonly channelListener = new DataRelay(this);
  settings: MediaSettings;

  constructor(
    private readonly host: HostContext,
    public description: RoomDescription,
  ) {
    this.timeline = host.timeline;
    this.random = host.random;
    this.meter = host.meter;
    this.transport = host.transport;
    this.settings = settingsFor(description, host.settings);
    const { checkpointDue } = host;
    this.cascade = new Cascade(this);
    this.checkpointDue = checkpointDue && ((leg) => checkpointDue(description.id, leg.id, leg.checkpoint));
    this.mode = new MODES[description.mode](this);
  }

  get listener(): Mode {
    return this.mode;
  }

  /** Whether the room only mixes audio, so that no arriving packet is forwarded at once. */
  get onlyMixes(): boolean {
    if (this.description.mode !== 'mixer') return false;
    return [...this.legs.values()].every(
      ({ description: { data, sections } }) => !data && sections.every(({ kind }) => kind === 'audio'),
    );
  }

  update(description: RoomDescription): void {
    this.description = description;
    this.settings = settingsFor(description, this.host.settings);
    for (const leg of this.legs.values()) this.apply(leg, leg.description);
  }

  leg(id: string): Leg {
    const leg = this.legs.get(id);
    if (!leg) throw new Refusal('not-found', `room "${this.description.id}" has no leg "${id}"`);
    return leg;
  }

  putLeg(description: LegDescription): Leg {
    const holder = this.legs.get(description.id);
    if (holder && this.cascade.isRemote(holder)) this.closeLeg(holder.id);
    const isNew = !this.legs.has(description.id);
    const leg = this.legs.get(description.id) ?? new Leg(this, description);
    this.apply(leg, description);
    for (const session of leg.sessions.values()) {
      if (isNew) resumeAfterRestart(this, session);
      reopenPausedStreams(session);
    }
    return leg;
  }

  putRemoteLeg(description: LegDescription, transports: TransportSet): Leg {
    const leg = this.legs.get(description.id) ?? new Leg(this, description, { transports, isStored: false });
    this.cascade.markRemote(leg);
    this.apply(leg, description);
    return leg;
  }

  adoptSpeaker(leg: Leg): void {
    if (this.mode instanceof Sfu) this.mode.speakers.adopt(leg);
  }

  closeLeg(id: string): void {
    const leg = this.legs.get(id);
    this.legs.delete(id);
    if (leg) this.dismiss(leg);
  }

  ended(leg: Leg, reason: 'idle' | 'failed', detail: string): void {
    if (this.legs.get(leg.id) !== leg) return;
    this.closeLeg(leg.id);
    this.host.legEnded(this.description.id, leg.id, reason, detail);
  }

  pauseChanged(stream: ReceiveStream, pause: StreamPause | undefined): void {
    this.cascade.pauseChanged(stream, pause);
    this.recorder.pauseChanged(stream, pause);
  }

  audioLimitChanged(leg: Leg): void {
    this.mode.legChanged(leg);
  }

  congestionChanged(leg: Leg, { state, breaker, targetBitrate }: CongestionStats): void {
    this.emit(leg, { type: 'congestion.changed', state, breaker, targetBitrate });
  }

  /** Emits an event about a leg, unless it is a remote leg, whose own relay emits its events. */
  emit(leg: LegState, event: LegEvent): void {
    if (this.cascade.isRemote(leg)) return;
    this.host.emit({ ...event, room: this.description.id, leg: leg.id } as MediaEvent);
  }

  close(): void {
    const legs = [...this.legs.values()];
    // The map is emptied first, so that closing one leg does not rearrange the routes of those that close
    // next.
    this.legs.clear();
    for (const leg of legs) this.dismiss(leg);
    this.recorder.close();
    this.cascade.close();
    this.mode.close();
  }

  private apply(leg: Leg, description: LegDescription): void {
    const hadOpaqueFlows = leg.opaqueFlows.length > 0;
    leg.update(description);
    this.legs.set(leg.id, leg);
    if (hadOpaqueFlows || leg.opaqueFlows.length > 0) pairOpaqueFlows(this.legs.values());
    this.mode.legChanged(leg);
    this.cascade.legChanged(leg);
    this.recorder.legChanged(leg);
  }

  private dismiss(leg: Leg): void {
    leg.close();
    if (leg.opaqueFlows.length > 0) pairOpaqueFlows(this.legs.values());
    this.mode.legClosed?.(leg);
    this.cascade.legClosed(leg);
    this.recorder.legClosed(leg);
  }
}

function settingsFor({ options }: RoomDescription, server: MediaSettings): MediaSettings {
  return {
    ...server,
    dscp: { ...server.dscp, ...options.dscp },
    ecn: options.ecn,
    rtcpHold: options.rtcpHold ?? server.rtcpHold,
  };
}
