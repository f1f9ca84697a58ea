import type { Meter } from '../../base/meter.ts';
import type { Timeline } from '../../base/timeline.ts';
import type { Outbox } from './outbox.ts';
import type { Sockets } from './sockets.ts';

export interface NetworkOptions {
  /** The IP address that sockets bind. */
  address: string;
  meter: Meter;
  /** The size of `outbox.spare`. */
  spareBytes?: number;
  /** False forces `node:dgram`. */
  native?: boolean;
  /** False never joins packets into one `UDP_SEGMENT` send. */
  segmentation?: boolean;
  /** Is told what a packet handler or a timer threw; the rest carry on. By default, an uncaught exception. */
  onError?: (error: unknown) => void;
}

/** Real sockets and the real clock, driving an I/O-free core on this thread's event loop. */
export interface Network {
  readonly timeline: Timeline;
  readonly sockets: Sockets;
  readonly outbox: Outbox;
  readonly native: boolean;
  /** Why `native` is false. */
  readonly fallbackReason: string | undefined;
  /** Enters the core from outside: advances the clock, calls `action`, flushes and re-arms the timer. */
  run<T>(action: () => T): T;
  /** Sends what is queued and closes every socket. */
  close(): void;
}

export declare function openNetwork(options: NetworkOptions): Network;
