import type { Checkpoint } from '../base/checkpoint.ts';
import type { Meter } from '../base/meter.ts';
import type { Random } from '../base/random.ts';
import type { Timeline } from '../base/timeline.ts';
import type { TransportHost } from '../transport/transport.ts';
import type { MediaSettings } from './description.ts';
import type { MediaEvent } from './events.ts';

/** Everything that the rooms need from outside: time, randomness, metrics, sockets and storage. */
export interface HostContext {
  readonly timeline: Timeline;
  readonly random: Random;
  readonly meter: Meter;
  readonly transport: TransportHost;
  readonly settings: MediaSettings;
  emit(event: MediaEvent): void;
  /**
   * Asks for a snapshot of the checkpoint to be taken soon, and confirmed once it is stored. If this is
   * absent, nothing is stored.
   */
  readonly checkpointDue?: (room: string, leg: string, checkpoint: Checkpoint) => void;
  /** Tells the network for how many ms packets may wait unread. */
  setMaxDelay?(ms: number): void;
  /** Reports that a leg has closed because it was idle or its transport failed. */
  legEnded(room: string, leg: string, reason: 'idle' | 'failed', detail: string): void;
}
