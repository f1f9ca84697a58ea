import type { Random } from '../base/random.ts';
import { Refusal } from '../base/refusal.ts';
import type { DatagramHandler, Socket, Sockets } from './udp/sockets.ts';

export interface PortRange {
  first: number;
  last: number;
}

/**
 * One worker's slice of the media range, from which transports take ports of their own. A port that another
 * program holds is passed over, and tried again later.
 */
export class PortPool {
  /** The free ports. A set keeps the order of insertion, so each serves as a queue. */
  private readonly even = new Set<number>();
  private readonly odd = new Set<number>();

  constructor(
    private readonly range: PortRange,
    random: Random,
  ) {
    // The queue starts at a random port, so that a new server seldom takes ports to which an earlier one's
    // peers still send.
    const size = range.last - range.first + 1;
    const start = Math.floor(random() * size);
    for (let i = 0; i < size; i++) this.enqueue(range.first + ((start + i) % size));
  }

  /**
   * Binds one port. An odd one is a last resort, because some senders aim RTCP at the port above their even
   * one whatever was agreed.
   */
  takeOne(sockets: Sockets, handler: DatagramHandler): Socket {
    for (const queue of [this.even, this.odd]) {
      for (const port of oneRound(queue)) {
        const socket = this.take(sockets, port, handler);
        if (socket) return socket;
      }
    }
    throw this.exhausted('port');
  }

  /** Binds an even port and the one above it (RFC 3550 §11). */
  takePair(sockets: Sockets, onRtp: DatagramHandler, onRtcp: DatagramHandler): [Socket, Socket] {
    for (const port of oneRound(this.even)) {
      const rtp = this.odd.has(port + 1) ? this.take(sockets, port, onRtp) : undefined;
      if (!rtp) continue;
      let rtcp: Socket | undefined;
      try {
        rtcp = this.take(sockets, port + 1, onRtcp);
      } finally {
        if (!rtcp) this.release(rtp);
      }
      if (rtcp) return [rtp, rtcp];
    }
    throw this.exhausted('pair of ports');
  }

  /** Binds a given port. Returns undefined if it is taken or is not in the range. */
  take(sockets: Sockets, port: number, handler: DatagramHandler): Socket | undefined {
    if (!this.queueOf(port).has(port)) return undefined;
    let socket: Socket | undefined;
    try {
      socket = sockets.bind(port, handler);
    } catch (error) {
      throw new Refusal('exhausted', `Cannot open UDP port ${port}: ${(error as Error).message}`);
    }
    this.queueOf(port).delete(port);
    if (!socket) this.enqueue(port);
    return socket;
  }

  /**
   * Closes a socket. Its port goes to the back of the queue, because its peer may go on sending to it for a
   * while.
   */
  release(socket: Socket): void {
    socket.close();
    this.enqueue(socket.port);
  }

  private enqueue(port: number): void {
    this.queueOf(port).add(port);
  }

  private queueOf(port: number): Set<number> {
    return port % 2 === 0 ? this.even : this.odd;
  }

  private exhausted(what: string): Refusal {
    return new Refusal('exhausted', `No free UDP ${what} in ${this.range.first}-${this.range.last}`);
  }
}

/** Yields each port of a queue once, although the caller may move ports to its back meanwhile. */
function* oneRound(queue: Set<number>): Generator<number> {
  let left = queue.size;
  for (const port of queue) {
    if (left-- === 0) return;
    yield port;
  }
}
