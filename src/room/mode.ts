import type { Meter } from '../base/meter.ts';
import type { Timeline } from '../base/timeline.ts';
import type { LegListener } from '../leg/context.ts';
import type { Leg } from '../leg/leg.ts';
import type { ReceiveStream } from '../leg/receive/receive-stream.ts';
import type { Ssrc } from '../wire/numbers.ts';
import type { MediaSettings, RoomDescription } from './description.ts';
import type { MediaEvent } from './events.ts';
import type { PauseGate } from './pause/gate.ts';
import type { StreamPause } from './pause/stream-pause.ts';
import type { RouteStats, StreamStats, UnroutedStats } from './stats.ts';

type WithoutOrigin<Event> = Event extends unknown ? Omit<Event, 'room' | 'leg'> : never;
export type LegEvent = WithoutOrigin<MediaEvent>;

/** What a mode makes of one stream. */
export type StreamUse = Pick<StreamStats, 'state' | 'receivers' | 'playout'>;

/** What a mode's parts tell, and ask of, the room's links to other relays. */
export interface CascadeHooks {
  /** Whether the leg is another relay's. */
  isStandIn(leg: Leg): boolean;
  /** The stream's demand has begun or changed, or, if undefined, has ended. */
  demandChanged(stream: ReceiveStream, demand: StreamPause | undefined): void;
  speakerElected(leg: Leg): void;
}

/** What a mode is given by its room. */
export interface ModeContext {
  readonly timeline: Timeline;
  readonly meter: Meter;
  readonly description: RoomDescription;
  readonly settings: MediaSettings;
  readonly legs: ReadonlyMap<string, Leg>;
  readonly cascade: CascadeHooks;
  emit(leg: Leg, event: LegEvent): void;
}

/** A topology: what becomes of the media and RTCP that a room's legs receive. */
export interface Mode extends LegListener {
  /** The leg has joined, renegotiated or had its options changed. */
  legChanged(leg: Leg): void;
  /** The pause state of the route that the leg knows by `ssrc`. */
  gateOf(leg: Leg, ssrc: Ssrc): PauseGate | undefined;
  demandFor(stream: ReceiveStream): StreamUse;
  routeStats(leg: Leg): RouteStats[];
  unroutedStats(leg: Leg): UnroutedStats[];
  /** Only a mode that makes its own audio can. `duration` is in ms. */
  sendDtmf?(leg: Leg, digits: string, duration: number): void;
  /** Called after every leg has closed. */
  close(): void;
}
