import { createSocket, type RemoteInfo, type Socket } from 'node:dgram';
import type { Meter } from '../../base/meter.ts';
import { MAX_DATAGRAM } from '../../wire/datagram.ts';
import { Address } from './address.ts';
import { assembleBatch } from './assemble.ts';
import { Incoming, Outgoing } from './descriptors.ts';
import type { Driver, DriverClient } from './driver.ts';
import { BATCHES, SEND_ERRORS } from './metrics.ts';

const BUFFER_BYTES = 4 << 20;
/** The longest that `setTimeout` waits. */
const MAX_DELAY = 2 ** 31 - 1;

const CAUSES: Record<string, string> = {
  ENOBUFS: 'buffer-full',
  ENOMEM: 'buffer-full',
  ENETUNREACH: 'unreachable',
  EHOSTUNREACH: 'unreachable',
  ENETDOWN: 'unreachable',
};

/**
 * The driver without the addon. It makes a system call per packet, and has no ECN, DSCP, kernel timestamps or
 * drop counts.
 */
export class DgramDriver implements Driver {
  now = 0;
  private readonly sockets = new Map<number, { socket: Socket; family: 4 | 6 }>();
  private readonly destination = new Address();
  private timeout: NodeJS.Timeout | undefined;

  constructor(
    private readonly client: DriverClient,
    private readonly meter: Meter,
  ) {
    this.readClock();
  }

  readClock(): void {
    this.now = performance.timeOrigin + performance.now();
  }

  wakeAt(deadline: number): void {
    clearTimeout(this.timeout);
    this.readClock();
    const expire = (): void => {
      this.readClock();
      // Node's timers count whole milliseconds, and so can fire early.
      if (this.now < deadline) this.wakeAt(deadline);
      else this.client.wake(0);
    };
    this.timeout = setTimeout(expire, Math.min(Math.max(Math.ceil(deadline - this.now), 0), MAX_DELAY));
  }

  bind(local: Address): number | string {
    const { family } = local;
    // With a lookup that answers at once, `bind` and `send` take effect before they return.
    const socket = createSocket({ type: `udp${family}`, lookup: (ip, _, done) => done(null, ip, family) });
    let failure: string | undefined;
    socket.on('error', (error: NodeJS.ErrnoException) => {
      failure = error.code ?? error.message;
    });
    socket.bind({ address: local.ip, port: local.port, exclusive: true });
    if (failure) {
      socket.close();
      return failure;
    }
    enlargeBuffers(socket);
    let id = 0;
    while (this.sockets.has(id)) id++;
    socket.on('message', (payload, source) => this.receive(id, payload, source));
    this.sockets.set(id, { socket, family });
    return id;
  }

  unbind(id: number): void {
    this.sockets.get(id)?.socket.close();
    this.sockets.delete(id);
  }

  send(bytes: Buffer, descriptors: Int32Array, count: number): void {
    assembleBatch(bytes, descriptors, count);
    this.meter.count(BATCHES, 'out');
    for (let at = 0; at < count * Outgoing.WORDS; at += Outgoing.WORDS) {
      const start = descriptors[at + Outgoing.OFFSET] as number;
      const end = start + (descriptors[at + Outgoing.LENGTH] as number);
      if (end === start) continue;
      const to = this.destination.read(descriptors, at + Outgoing.ADDRESS);
      const from = this.sockets.get(descriptors[at + Outgoing.SOCKET] as number);
      if (!from || to.port === 0) this.meter.count(SEND_ERRORS, 'other');
      else if (to.family > from.family) this.meter.count(SEND_ERRORS, 'unreachable');
      else if (from.socket.getSendQueueSize() > BUFFER_BYTES) this.meter.count(SEND_ERRORS, 'buffer-full');
      else {
        const ip = to.family < from.family ? `::ffff:${to.ip}` : to.ip;
        // The bytes are copied, because Node queues what the kernel has no room for.
        from.socket.send(Buffer.from(bytes.subarray(start, end)), to.port, ip, this.onSent);
      }
    }
    this.readClock();
  }

  close(): void {
    clearTimeout(this.timeout);
    for (const id of this.sockets.keys()) this.unbind(id);
  }

  private readonly onSent = (error: NodeJS.ErrnoException | null): void => {
    if (error) this.meter.count(SEND_ERRORS, CAUSES[error.code ?? ''] ?? 'other');
  };

  private receive(id: number, payload: Buffer, source: RemoteInfo): void {
    const { bytes, incoming } = this.client;
    this.meter.count(BATCHES, 'in');
    payload.copy(bytes, 0, 0, MAX_DATAGRAM);
    incoming[Incoming.SOCKET] = id;
    incoming[Incoming.LENGTH] = payload.length;
    Address.parse(source.address, source.port).write(incoming, Incoming.ADDRESS);
    this.readClock();
    this.client.wake(1);
  }
}

function enlargeBuffers(socket: Socket): void {
  try {
    socket.setRecvBufferSize(BUFFER_BYTES);
    socket.setSendBufferSize(BUFFER_BYTES);
  } catch {
    // Linux caps a size that is over its limit; the BSDs refuse it, and the default stands.
  }
}
