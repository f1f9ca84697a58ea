import type { Address } from './address.ts';

/** The words of a received datagram's descriptor. The nth datagram lies in the nth receive slot. */
export const Incoming = {
  SOCKET: 0,
  /** Its real length, which may be more than the slot holds. */
  LENGTH: 1,
  ECN: 2,
  /** Microseconds from its arrival to the reading of the clock. */
  AGE: 3,
  /** Five words, for `Address.read`. */
  ADDRESS: 4,
  WORDS: 9,
} as const;

/** Where a driver puts what it receives. */
export interface DriverClient {
  readonly bytes: Buffer;
  readonly incoming: Int32Array;
  /** The driver has received `count` datagrams; none, if it is only the time that was asked for. */
  wake(count: number): void;
}

/** The system's sockets and clock. */
export interface Driver {
  /** The time when it last woke its client, sent a batch or was told to `readClock`. */
  readonly now: number;
  /** For how many ms it has had the thread sleep, unknown to the event loop. */
  readonly slept?: number;
  readClock(): void;
  /** Replaces the batch with what has come since it was read. Returns how many datagrams that is. */
  readMore?(): number;
  /** Replaces any earlier request. */
  wakeAt(deadline: number): void;
  /** Returns the socket's id, a small number, or the name of an errno. */
  bind(local: Address): number | string;
  unbind(id: number): void;
  send(bytes: Buffer, descriptors: Int32Array, count: number): void;
  close(): void;
}
