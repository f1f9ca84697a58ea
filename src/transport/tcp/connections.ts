import { Socket } from 'node:net';
import { Drops } from '../../base/drops.ts';
import type { Meter } from '../../base/meter.ts';
import type { Timeline } from '../../base/timeline.ts';
import { type Datagram, MAX_DATAGRAM, NOT_ECT } from '../../wire/datagram.ts';
import { Deframer, frame } from '../../wire/tcp-framing.ts';
import { Address } from '../udp/address.ts';
import { Outgoing, RECEIVE_SLOTS, VIDEO } from '../udp/descriptors.ts';
import type { Outbox } from '../udp/outbox.ts';
import type { StreamListener, Streams } from '../udp/sockets.ts';
import { CONNECTIONS, DROP, REFUSED } from './metrics.ts';
import { SendQueue } from './send-queue.ts';

/** A connection that another thread has accepted, and the bytes that it has read. */
export interface AcceptedConnection {
  fd: number;
  address: string;
  port: number;
  head: Uint8Array;
}

/** What the connections need of their worker's network. */
interface Host {
  readonly outbox: Outbox;
  readonly timeline: Timeline;
  run(action: () => void): void;
}

interface Connection {
  readonly socket: Socket;
  readonly peer: Address;
  readonly deframer: Deframer;
  readonly queue: SendQueue;
}

/**
 * A worker's ICE connections over TCP (RFC 6544). Each is known by a number in its peer's `Address`, and its
 * packets take the same path as those from the shared UDP port.
 */
export class TcpConnections implements Streams {
  listener: StreamListener | undefined;
  private readonly connections = new Map<number, Connection>();
  private readonly drops: Drops;
  private lastNumber = 0;

  constructor(
    private readonly host: Host,
    private readonly meter: Meter,
    private readonly onError: (error: unknown) => void,
  ) {
    this.drops = new Drops(meter);
  }

  /** Takes a connection over. It is closed at once unless its first packet is an authentic ICE check. */
  adopt({ fd, address, port, head }: AcceptedConnection): void {
    const socket = new Socket({ fd, readable: true, writable: true });
    const peer = Address.parse(address, port);
    peer.connection = ++this.lastNumber;
    const queue = new SendQueue(() => this.drops.count(DROP['tcp-backlog']));
    const connection = { socket, peer, deframer: new Deframer(), queue };
    this.connections.set(peer.connection, connection);
    this.meter.series(CONNECTIONS).value++;
    socket.on('data', (chunk: Buffer) => this.receive(connection, chunk));
    // An error is followed by `close`.
    socket.on('error', () => {});
    socket.on('close', () => {
      if (this.close(peer)) this.host.run(() => this.listener?.onDisconnect(peer));
    });
    this.receive(connection, Buffer.from(head));
    if (!this.listener?.knows(peer) && this.close(peer)) this.meter.count(REFUSED, 'unauthenticated');
  }

  /** Writes those packets of an assembled batch that are for TCP connections. */
  send(bytes: Buffer, descriptors: Int32Array, count: number): void {
    if (this.connections.size === 0) return;
    const written = new Set<Connection>();
    for (let at = 0; at < count * Outgoing.WORDS; at += Outgoing.WORDS) {
      const socket = descriptors[at + Outgoing.SOCKET] as number;
      const length = descriptors[at + Outgoing.LENGTH] as number;
      const connection = socket < 0 && length > 0 ? this.connections.get(-socket) : undefined;
      if (!connection) continue;
      const start = descriptors[at + Outgoing.OFFSET] as number;
      const isVideo = ((descriptors[at + Outgoing.TOS] as number) & VIDEO) !== 0;
      connection.queue.push(frame(bytes.subarray(start, start + length)), isVideo, this.host.timeline.now);
      written.add(connection);
    }
    for (const connection of written) this.write(connection);
  }

  /** Closes the connection to `peer`, without telling the listener. Returns whether it was open. */
  close(peer: Address): boolean {
    const connection = this.connections.get(peer.connection);
    if (!connection) return false;
    // A BYE or a DTLS alert may be waiting for this connection.
    this.host.outbox.flush();
    this.connections.delete(peer.connection);
    this.meter.series(CONNECTIONS).value--;
    connection.socket.destroy();
    return true;
  }

  closeAll(): void {
    for (const { peer } of this.connections.values()) this.close(peer);
  }

  private receive({ socket, peer, deframer }: Connection, chunk: Buffer): void {
    const packets = deframer.push(chunk);
    if (!packets) {
      this.meter.count(REFUSED, 'malformed');
      socket.destroy();
      return;
    }
    const { outbox, timeline } = this.host;
    const { memory } = outbox;
    // Queued copies refer to the receive slots, so each run has at most as many packets as there are slots.
    while (packets.length > 0 && !socket.destroyed) {
      this.host.run(() => {
        for (const [slot, packet] of packets.splice(0, RECEIVE_SLOTS).entries()) {
          const start = slot * MAX_DATAGRAM;
          const end = start + packet.copy(memory.bytes, start);
          this.deliver({ memory, start, end, ecn: NOT_ECT, arrival: timeline.now }, peer);
        }
      });
    }
  }

  private deliver(datagram: Datagram, peer: Address): void {
    try {
      this.listener?.onPacket(datagram, peer);
    } catch (error) {
      this.onError(error);
    }
  }

  /** Writes while the kernel takes everything at once. Otherwise the write's callback carries on. */
  private write(connection: Connection): void {
    const { socket, queue } = connection;
    while (socket.writableLength === 0 && !socket.destroyed) {
      const frames = queue.take(this.host.timeline.now);
      if (frames.length === 0) return;
      socket.write(Buffer.concat(frames), () => this.write(connection));
    }
  }
}
