import { createSocket, type RemoteInfo, type Socket } from 'node:dgram';
import { once } from 'node:events';
import { isIPv6 } from 'node:net';
import { Block, parseIp } from '../../transport/cidr.ts';
import { SettingError } from '../settings/error.ts';
import type { NgMetrics } from './metrics.ts';
import { type Dictionary, decodeBody, encodeReply, type Message, splitMessage } from './protocol/message.ts';
import { ReplyCache } from './protocol/reply-cache.ts';

/** The most requests that may be under way. Beyond it a request is dropped, and the proxy sends it again. */
const MAX_UNDER_WAY = 1024;
/** Holds a burst of requests while the control thread is busy. The kernel caps it at `net.core.rmem_max`. */
const RECEIVE_BUFFER_BYTES = 4 * 2 ** 20;

/** The UDP port of the ng protocol. It checks each request's source, and has each cookie carried out once. */
export class NgSocket {
  private readonly socket: Socket;
  private readonly allowed: Block[];
  private readonly replies = new ReplyCache();
  /** The cookies of the requests that are under way, each with where its reply goes. */
  private readonly underWay = new Map<string, RemoteInfo>();
  private closed = false;

  constructor(
    private readonly address: { host: string; port: number },
    allowed: string[],
    private readonly execute: (request: Dictionary) => Promise<Dictionary>,
    private readonly metrics: NgMetrics,
  ) {
    this.allowed = allowed.map((text) => new Block(text));
    this.socket = createSocket({
      type: isIPv6(address.host) ? 'udp6' : 'udp4',
      recvBufferSize: RECEIVE_BUFFER_BYTES,
    });
    this.socket.on('message', (datagram, source) => this.receive(datagram, source));
  }

  async listen(): Promise<void> {
    try {
      await once(this.socket.bind(this.address.port, this.address.host), 'listening');
    } catch (error) {
      throw new SettingError('ng', `cannot be used: ${(error as Error).message}.`);
    }
    // A reply that cannot be sent is as if it were lost: the proxy asks again.
    this.socket.on('error', () => {});
  }

  close(): void {
    if (!this.closed) this.socket.close();
    this.closed = true;
  }

  private receive(datagram: Buffer, source: RemoteInfo): void {
    const message = splitMessage(datagram);
    if (!this.allows(source.address)) this.metrics.countDrop('forbidden-source');
    else if (!message) this.metrics.countDrop('no-cookie');
    else void this.answer(message, source);
  }

  private async answer(message: Message, source: RemoteInfo): Promise<void> {
    // Two proxies may choose the same cookie, and a reply may hold keys, so it is kept for its own host
    // alone.
    const key = `${source.address} ${message.cookie}`;
    let reply = this.replies.get(key, performance.now());
    let destination = source;
    if (!reply) {
      const isRepeat = this.underWay.has(key);
      if (!isRepeat && this.underWay.size >= MAX_UNDER_WAY) return this.metrics.countDrop('overloaded');
      this.underWay.set(key, source);
      if (isRepeat) return;
      reply = encodeReply(message, await this.carryOut(message));
      destination = this.underWay.get(key) ?? source;
      this.underWay.delete(key);
      this.replies.set(key, reply, performance.now());
    }
    if (!this.closed && destination.port > 0) this.socket.send(reply, destination.port, destination.address);
  }

  private async carryOut({ body }: Message): Promise<Dictionary> {
    try {
      return await this.execute(decodeBody(body));
    } catch (error) {
      const reply = { result: 'error', 'error-reason': (error as Error).message };
      this.metrics.countCommand('other', reply);
      return reply;
    }
  }

  /** Without a list the socket is on loopback, and takes every source that can reach it. */
  private allows(address: string): boolean {
    if (this.allowed.length === 0) return true;
    // A socket on `::` shows an IPv4 source as an IPv4-mapped address.
    const ip = parseIp(address.replace(/^::ffff:(?=\d+\.)/, ''));
    return ip !== undefined && this.allowed.some((block) => block.contains(ip));
  }
}
