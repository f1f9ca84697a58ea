import { type IncomingMessage, request as requestHttp } from 'node:http';
import { request as requestHttps } from 'node:https';
import { isIP } from 'node:net';
import { addAbortSignal, type Duplex, pipeline } from 'node:stream';
import type { FastifyReply, FastifyRequest } from 'fastify';
import { NodeDown } from '../rpc/connection.ts';
import type { Peer } from '../rpc/peer.ts';
import { PEER_HEADER } from '../rpc/protocol.ts';

/**
 * Proxies a request or a WebSocket to another node, which checks the caller's token itself. The node must
 * first have authenticated on its cluster connection, and the proxying ends when that connection does.
 */
export async function forward(request: FastifyRequest, reply: FastifyReply, peer: Peer): Promise<void> {
  const { closed } = await peer.reach();
  const { raw, method, ws } = request;
  const { expect: _, connection, ...headers } = raw.headers;
  const url = new URL(peer.report.url);
  const upstream = (url.protocol === 'https:' ? requestHttps : requestHttp)(url, {
    method,
    path: raw.url,
    agent: peer.agent,
    // The Host header stays the caller's, as its Origin is checked against it.
    headers: { ...headers, connection: ws ? connection : 'close', [PEER_HEADER]: peer.credentials.nodeToken },
    servername: isIP(url.hostname.replace(/^\[|\]$/g, '')) ? '' : url.hostname,
    signal: closed,
  });
  const abandon = (): unknown => upstream.destroy();
  raw.socket.once('close', abandon);
  raw.pipe(upstream);

  const [response, socket, head] = await new Promise<[IncomingMessage, Duplex?, Buffer?]>(
    (resolve, reject) => {
      upstream.once('response', (...answer) => resolve(answer));
      upstream.once('upgrade', (...answer) => resolve(answer));
      upstream.on('error', () => reject(new NodeDown(peer.id)));
    },
  ).finally(() => raw.socket.off('close', abandon));
  reply.hijack();
  if (socket) {
    const fields = Object.entries(response.headers).map(([name, value]) => `${name}: ${value}\r\n`);
    raw.socket.write(`HTTP/1.1 101 Switching Protocols\r\n${fields.join('')}\r\n`);
    if (head) raw.socket.write(head);
    pipeline(raw.socket, addAbortSignal(closed, socket), raw.socket, () => {
      raw.socket.destroy();
      socket.destroy();
    });
    return;
  }
  const { connection: _close, ...fields } = response.headers;
  reply.raw.writeHead(response.statusCode ?? 502, fields).flushHeaders();
  pipeline(response, reply.raw, () => ws && raw.socket.end());
}
