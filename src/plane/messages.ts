import type { CheckpointState } from '../base/checkpoint.ts';
import type { Reading } from '../base/meter.ts';
import type { RefusalKind } from '../base/refusal.ts';
import type { MediaSettings } from '../room/description.ts';
import type { MediaEvent } from '../room/events.ts';
import type { RoomHost } from '../room/host.ts';
import type { DestinationRules } from '../transport/destinations.ts';
import type { AcceptedConnection } from '../transport/tcp/connections.ts';
import type { NetworkOptions } from '../transport/udp/network.ts';
import type { WorkerPorts } from './ports.ts';

/** The settings that every worker is started with. */
export interface PlaneSetup {
  network: Omit<NetworkOptions, 'meter' | 'leads' | 'onError'>;
  destinations: DestinationRules;
  media: MediaSettings;
  overloadProtection: boolean;
}

export type WorkerSetup = PlaneSetup & WorkerPorts;

/** Every public method of `RoomHost` can be called across the threads. */
export type HostMethod = {
  [Name in keyof RoomHost]: RoomHost[Name] extends (...args: never[]) => unknown ? Name : never;
}[keyof RoomHost];

export type HostArguments<Method extends HostMethod> = Parameters<RoomHost[Method]>;
export type HostResult<Method extends HostMethod> = ReturnType<RoomHost[Method]>;

export type Request =
  | { type: 'call'; id: number; method: HostMethod; args: unknown[] }
  | { type: 'checkpoint-stored'; id: number; confirmed: boolean }
  | { type: 'adopt'; connection: AcceptedConnection }
  | { type: 'read' }
  | { type: 'stop' };

/** Whether a worker has the native addon, and why not if it runs on node:dgram. */
export type Capabilities = { native: true } | { native: false; reason: string };

export interface LegEnding {
  room: string;
  leg: string;
  reason: 'idle' | 'failed';
  detail: string;
}

export interface LegCheckpoint {
  room: string;
  leg: string;
  state: CheckpointState;
  /** Whether packets are held back until this checkpoint is stored. */
  urgent: boolean;
}

/**
 * The messages from a worker to the main thread. They are posted in batches, in the order in which they
 * happened.
 */
export type Report =
  | { type: 'ready'; capabilities: Capabilities; layout: Reading[] }
  | { type: 'result'; id: number; value: unknown }
  | { type: 'refusal'; id: number; kind: RefusalKind; message: string }
  | { type: 'fault'; id: number; error: unknown }
  | { type: 'readings'; numbers: Float64Array }
  | { type: 'error'; error: unknown }
  | { type: 'load'; utilisation: number; overloaded: boolean }
  | { type: 'event'; event: MediaEvent }
  | { type: 'checkpoint'; id: number; checkpoint: LegCheckpoint }
  | { type: 'leg-ended'; ending: LegEnding };
