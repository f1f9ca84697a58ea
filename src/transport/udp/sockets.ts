import type { Datagram } from '../../wire/datagram.ts';
import type { Address } from './address.ts';

/** Both arguments are reused: they are valid only during the call. The payload may be changed in place. */
export type DatagramHandler = (datagram: Datagram, source: Address) => void;

export interface Socket {
  /** Identifies the socket in the outbox. Another socket may be given the same id once this one is closed. */
  readonly id: number;
  readonly port: number;
  /** Flushes the outbox, so that queued packets still leave. Its handler is not called again. Idempotent. */
  close(): void;
}

/** The UDP ports of one local address, real or simulated. */
export interface Sockets {
  /** Returns undefined when the port is taken; throws, naming the cause, on any other failure. */
  bind(port: number, handler: DatagramHandler): Socket | undefined;
}

/** Is told what happens on a worker's TCP connections. */
export interface StreamListener {
  onPacket: DatagramHandler;
  onDisconnect(peer: Address): void;
  /** Whether `peer` has passed an ICE check. */
  knows(peer: Address): boolean;
}

/** A worker's TCP connections. */
export interface Streams {
  listener: StreamListener | undefined;
  close(peer: Address): void;
}
