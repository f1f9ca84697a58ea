import type { Meter } from '../base/meter.ts';
import type { Random } from '../base/random.ts';
import type { Timeline } from '../base/timeline.ts';
import type { LegDescription } from '../leg/description.ts';
import type { LocalPorts } from '../transport/description.ts';
import type { Transport } from '../transport/link.ts';
import type { Ssrc } from '../wire/numbers.ts';
import type { MediaSettings, RoomDescription } from './description.ts';
import type { MediaEvent } from './events.ts';
import type { LegStats } from './stats.ts';

/** All that the core is given of the outside world. */
export interface HostContext {
  readonly timeline: Timeline;
  readonly random: Random;
  readonly meter: Meter;
  readonly transport: Transport;
  readonly settings: MediaSettings;
  emit(event: MediaEvent): void;
  /** A leg has closed by itself. */
  legEnded(room: string, leg: string, reason: 'idle' | 'failed', detail: string): void;
}

/** The rooms of one worker. Arguments and results are plain values; a method refuses with a `Refusal`. */
export declare class RoomHost {
  constructor(context: HostContext);
  /** Opens the room, or updates its options. */
  putRoom(description: RoomDescription): void;
  closeRoom(room: string): void;
  /** Opens or updates the leg, all or nothing. Returns its ports by link id. */
  putLeg(room: string, description: LegDescription): Record<string, LocalPorts>;
  closeLeg(room: string, leg: string): void;
  legStats(room: string, leg: string): LegStats;
  /** Counts as the leg's PAUSE or RESUME of the route that it knows by `ssrc`. */
  setRoutePaused(room: string, leg: string, ssrc: Ssrc, paused: boolean): void;
  /** Closes every room, with a BYE to each leg. */
  close(): void;
}
