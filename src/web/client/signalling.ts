import type { ClientMessage, ServerMessage } from '../api.ts';
import { CallError } from './error.ts';

/** The socket to `/join/{room}`. */
export class Signalling {
  private readonly socket: WebSocket;

  constructor(
    base: string | URL,
    room: string,
    greeting: ClientMessage,
    onMessage: (message: ServerMessage) => void,
    onLost: (error: CallError) => void,
  ) {
    const url = new URL(base, location.href);
    url.pathname = `${url.pathname.replace(/\/$/, '')}/join/${encodeURIComponent(room)}`;
    url.protocol = url.protocol.replace('http', 'ws');
    url.search = url.hash = '';

    let loss = new CallError('unreachable', `The server at ${url.host} cannot be reached.`);
    this.socket = new WebSocket(url);
    this.socket.onopen = () => {
      loss = new CallError('disconnected', 'The connection to the server was lost.');
      this.send(greeting);
    };
    this.socket.onmessage = ({ data }) => onMessage(JSON.parse(data));
    this.socket.onclose = ({ reason }) => onLost(reason ? new CallError(loss.code, reason) : loss);
  }

  send(message: ClientMessage): void {
    if (this.socket.readyState === WebSocket.OPEN) this.socket.send(JSON.stringify(message));
  }

  close(): void {
    this.socket.onmessage = this.socket.onclose = null;
    this.socket.close();
  }
}
