import type { ClientMessage, ServerMessage } from '../api.ts';
import { CallError } from './error.ts';

/**
 * The delays between attempts to reconnect, in ms. They add up to the 30 s for which Weir keeps a silent leg.
 */
const RETRY_DELAYS = [200, 500, 1000, 1000, 2000, 2000, 3000, 5000, 5000, 5000, 5000];
/** The close code with which a server asks to be connected to again. */
const SERVICE_RESTART = 1012;
const LOST = 'The connection to the server was lost.';

/**
 * The WebSocket to `/join/{room}`. If it is lost, a new socket resumes the same leg, or joins again if the
 * leg is gone.
 */
export class Signalling {
  /** The socket's URL at the server that was given, and then at the other servers that Weir has named. */
  private urls: URL[];
  private url: URL;
  private socket: WebSocket;
  private secret: string | undefined;
  private welcomed = false;
  /** Failed attempts since the last welcome. */
  private failures = 0;
  private retry: number | undefined;

  constructor(
    base: string | URL,
    private readonly room: string,
    private readonly joinMessage: Extract<ClientMessage, { type: 'join' }>,
    private readonly onMessage: (message: ServerMessage) => void,
    private readonly onLost: (error: CallError) => void,
  ) {
    this.url = socketUrl(base, room);
    this.urls = [this.url];
    this.socket = this.open();
  }

  /**
   * Sends a message, or drops it if the socket is not open. What was lost is sent again after the next
   * `welcome`.
   */
  send(message: ClientMessage): void {
    if (this.socket.readyState === WebSocket.OPEN) this.socket.send(JSON.stringify(message));
  }

  close(): void {
    clearTimeout(this.retry);
    this.socket.onmessage = this.socket.onclose = null;
    this.socket.close();
  }

  private open(): WebSocket {
    const socket = new WebSocket(this.url);
    socket.onopen = () => this.send({ ...this.joinMessage, resume: this.secret });
    socket.onmessage = ({ data }) => this.receive(JSON.parse(data));
    socket.onclose = ({ code, reason }) => this.onClose(code, reason);
    return socket;
  }

  private receive(message: ServerMessage): void {
    if (message.type === 'servers') {
      const [given] = this.urls as [URL];
      const others = message.urls.map((base) => socketUrl(base, this.room));
      this.urls = [given, ...others.filter(({ href }) => href !== given.href)];
    } else if (message.type === 'welcome') {
      this.secret = message.secret;
      this.welcomed = true;
      this.failures = 0;
    }
    const code = message.type === 'closed' ? message.code : undefined;
    const legIsGone = code === 'not-found' && this.failures > 0;
    if (code === 'moved' || (legIsGone && this.secret !== undefined)) {
      // The server closes the socket, and the next one joins without a leg to resume.
      this.secret = undefined;
      this.failures = 0;
    } else if (legIsGone) this.onLost(new CallError('disconnected', LOST));
    else this.onMessage(message);
  }

  private onClose(code: number, reason: string): void {
    const delay = RETRY_DELAYS[this.failures++];
    if (!this.welcomed && code !== SERVICE_RESTART) {
      this.onLost(
        new CallError('unreachable', reason || `The server at ${this.url.host} cannot be reached.`),
      );
    } else if (delay === undefined) this.onLost(new CallError('disconnected', LOST));
    else {
      const reopen = (): void => {
        const index = this.urls.findIndex(({ href }) => href === this.url.href);
        this.url = this.urls[(index + 1) % this.urls.length] as URL;
        this.socket = this.open();
      };
      // The delay is randomised, because a server restart closes every client's socket at once.
      this.retry = window.setTimeout(reopen, delay * (0.75 + Math.random() / 2));
    }
  }
}

function socketUrl(base: string | URL, room: string): URL {
  const url = new URL(base, location.href);
  url.pathname = `${url.pathname.replace(/\/$/, '')}/join/${encodeURIComponent(room)}`;
  url.protocol = url.protocol.replace('http', 'ws');
  url.search = url.hash = '';
  return url;
}
