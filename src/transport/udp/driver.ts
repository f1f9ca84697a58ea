import type { Address } from './address.ts';

/** Where a driver puts what it receives. */
export interface DriverClient {
  readonly bytes: Buffer;
  readonly incoming: Int32Array;
  readonly outgoing: Int32Array;
  /** The driver has received `count` datagrams; none, if it is only the time that was asked for. */
  wake(count: number): void;
}

/** The system's sockets and clock. */
export interface Driver {
  /** The time when it last woke its client, sent a batch or was told to `readClock`. */
  readonly now: number;
  /** For how many ms the driver has put the thread to sleep without the event loop knowing. */
  readonly slept?: number;
  readClock(): void;
  /**
   * Reads what has come since the last batch into the slots from `first` on. Returns how many datagrams that
   * is.
   */
  readMore?(first: number): number;
  /** Asks for the client to be woken at `deadline`, in place of any earlier request. */
  wakeAt(deadline: number): void;
  /** Returns the socket's id, a small number, or the name of an errno. */
  bind(local: Address): number | string;
  /** The source tag for one of the host's addresses; 0 if the host lacks it. */
  sourceTag?(local: Address): number;
  unbind(id: number): void;
  /** Assembles and sends the first `count` outgoing descriptors. */
  send(bytes: Buffer, descriptors: Int32Array, count: number): void;
  close(): void;
}
