import { once } from 'node:events';
import { closeSync } from 'node:fs';
import { createServer, type Server, type Socket } from 'node:net';
import type { Meter } from '../base/meter.ts';
import { loadAddon } from '../native/addon.ts';
import { ufragOf } from '../transport/shared-port.ts';
import { REFUSED } from '../transport/tcp/metrics.ts';
import { parseStun } from '../wire/stun.ts';
import { Deframer } from '../wire/tcp-framing.ts';
import type { MediaWorker } from './media-worker.ts';

/** A connection must bring its first ICE check within this many ms. */
const FIRST_CHECK_MS = 5000;
/** The most connections that may be waiting for their first check: in all, and from one host. */
const MAX_WAITING = 1024;
const MAX_WAITING_PER_HOST = 64;
/**
 * The most bytes that may come before the first check is whole, as empty packets could otherwise go on for
 * ever.
 */
const MAX_HEAD_BYTES = 4096;

/** What src/native/tcp.cc exports. */
interface TcpAddon {
  duplicateTcpSocket(fd: number): number;
}

/**
 * The one TCP port of all workers (RFC 6544). It reads a connection's first ICE check, and hands the
 * connection to the worker that has the check's ufrag. From then on the main thread has no part in it.
 */
export class TcpListener {
  private readonly servers: Server[] = [];
  /** The connections that no worker has yet, with the host that each is from. */
  private readonly waiting = new Map<Socket, string>();

  constructor(
    private readonly workers: readonly MediaWorker[],
    private readonly meter: Meter,
  ) {}

  /** Listens on every address or, rejecting with the cause, on none. */
  async listen(addresses: readonly string[], port: number): Promise<void> {
    try {
      for (const host of addresses) {
        const server = createServer((socket) => this.accept(socket));
        this.servers.push(server);
        await once(server.listen({ host, port }), 'listening');
        // A failure to accept, as when descriptors run out, affects only that connection.
        server.on('error', () => {});
      }
    } catch (error) {
      this.close();
      throw error;
    }
  }

  close(): void {
    for (const server of this.servers.splice(0)) server.close();
    for (const socket of this.waiting.keys()) socket.destroy();
  }

  private accept(socket: Socket): void {
    const host = socket.remoteAddress ?? '';
    const timer = setTimeout(() => this.refuse(socket, 'timeout'), FIRST_CHECK_MS);
    socket.on('error', () => {});
    socket.on('close', () => {
      clearTimeout(timer);
      this.waiting.delete(socket);
    });
    this.makeRoom(host);
    this.waiting.set(socket, host);

    const deframer = new Deframer();
    let head = Buffer.alloc(0);
    const read = (chunk: Buffer): void => {
      head = Buffer.concat([head, chunk]);
      const packets = deframer.push(chunk);
      if (packets?.length === 0 && head.length <= MAX_HEAD_BYTES) return;
      socket.off('data', read).pause();
      const username = packets?.[0] && parseStun(packets[0])?.username;
      if (username) void this.handOver(socket, ufragOf(username), head);
      else this.refuse(socket, 'malformed');
    };
    socket.on('data', read);
  }

  /**
   * The oldest gives way, as a real client sends its check at once and idle connections must not shut it out.
   */
  private makeRoom(host: string): void {
    const sameHost = [...this.waiting].filter(([, from]) => from === host);
    const [oldest] =
      sameHost.length >= MAX_WAITING_PER_HOST
        ? sameHost
        : this.waiting.size >= MAX_WAITING
          ? this.waiting
          : [];
    if (oldest) this.refuse(oldest[0], 'too-many');
  }

  private async handOver(socket: Socket, ufrag: string, first: Buffer): Promise<void> {
    const asked = this.workers.map(async (worker) =>
      (await worker.call('hasUfrag', ufrag)) ? worker : Promise.reject(),
    );
    const worker = await Promise.any(asked).catch(() => undefined);
    const { remoteAddress: address, remotePort: port } = socket;
    if (socket.destroyed) return;
    if (!worker || !address || !port) return this.refuse(socket, 'unauthenticated');
    // A paused socket goes on reading into its buffer.
    const head = Buffer.concat([first, socket.read() ?? Buffer.alloc(0)]);
    const fd = loadAddon<TcpAddon>().addon?.duplicateTcpSocket(descriptorOf(socket)) ?? -1;
    socket.destroy();
    if (fd >= 0 && !worker.adopt({ fd, address, port, head })) closeSync(fd);
  }

  private refuse(socket: Socket, reason: string): void {
    if (socket.destroyed) return;
    this.meter.count(REFUSED, reason);
    this.waiting.delete(socket);
    socket.destroy();
  }
}

/** Node has no public way to get a socket's descriptor. */
function descriptorOf(socket: Socket): number {
  return (socket as Socket & { _handle: { fd: number } })._handle.fd;
}
