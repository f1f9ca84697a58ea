import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Counter } from 'prom-client';
import type { RawData, WebSocket } from 'ws';
import { Refusal } from '../../base/refusal.ts';
import { findFault } from '../validation.ts';
import { CLIENT_MESSAGES, type ClientMessage, type CloseCode, type ServerMessage } from './protocol.ts';
import { RequestLimit } from './request-limit.ts';

/** How far a reader may fall behind, in bytes, beyond what the kernel holds for it. */
const MAX_BACKLOG = 1024 * 1024;
/** The limit on one socket's messages. */
const BURST = 200;
const PER_SECOND = 20;
/** The first message brings the token, so anyone may send it. A larger one, in bytes, is not even parsed. */
const MAX_FIRST_MESSAGE = 16_384;
/** The most messages that may wait while an earlier one is handled. */
const MAX_WAITING = 100;
/** The time between pings, in ms. A ping that is still unanswered at the next one ends the socket. */
const PING_INTERVAL = 15_000;
/** How long the client has to return the closing handshake, in ms. */
const CLOSE_TIMEOUT = 1000;
/** WebSocket close codes (RFC 6455 §7.4.1, and the IANA registry for the last). */
const NORMAL_CLOSURE = 1000;
const ABNORMAL_CLOSURE = 1006;
const SERVICE_RESTART = 1012;

export const DROP_REASONS = ['slow-reader', 'too-fast', 'too-large', 'silent', 'never-joined'] as const;

export interface SignallingListener {
  /** Called for one message at a time, in order. */
  onMessage(message: ClientMessage): Promise<void>;
  onError(error: unknown): void;
  /** Called once, after the last `onMessage` has settled. */
  onClose(): Promise<void>;
}

/**
 * Carries validated messages over a WebSocket, and limits the client's rate, its queue and the backlog
 * towards it.
 */
export class SignallingSocket {
  open = true;
  /** Whether the connection ended without either side closing the WebSocket. */
  wasCut = false;
  private readonly limit = new RequestLimit(PER_SECOND, BURST);
  /** The check waits a turn, so that a pong that arrived while the thread was blocked is read first. */
  private readonly pingTimer = setInterval(() => setImmediate(() => this.ping()), PING_INTERVAL);
  private queue: Promise<void> = Promise.resolve();
  private waiting = 0;
  private answered = true;
  private first = true;

  constructor(
    private readonly socket: WebSocket,
    private readonly listener: SignallingListener,
    private readonly socketsDropped: Counter<'reason'>,
  ) {
    socket.on('message', (data: RawData) => this.receive(data as Buffer));
    socket.on('ping', () => this.admit(0));
    socket.on('pong', () => {
      this.answered = this.admit(0);
    });
    socket.on('error', ({ code }: NodeJS.ErrnoException) => {
      if (code === 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH') this.count('too-large');
    });
    socket.once('close', (code) => {
      if (this.open) this.wasCut = code === ABNORMAL_CLOSURE;
      this.finish();
    });
  }

  send(message: ServerMessage): void {
    if (!this.open) return;
    if (this.socket.bufferedAmount > MAX_BACKLOG) this.drop('slow-reader');
    else this.socket.send(JSON.stringify(message));
  }

  close(code: CloseCode, detail: string): void {
    this.send({ type: 'closed', code, detail });
    if (!this.open) return;
    this.finish();
    this.socket.close(NORMAL_CLOSURE, code);
    setTimeout(() => this.socket.terminate(), CLOSE_TIMEOUT).unref();
  }

  /** Closes the socket in a way that makes the client open another, and resume its leg there. */
  restart(): void {
    if (!this.open) return;
    this.finish();
    this.socket.close(SERVICE_RESTART);
  }

  count(reason: (typeof DROP_REASONS)[number]): void {
    this.socketsDropped.inc({ reason });
  }

  private receive(data: Buffer): void {
    if (!this.admit(data.length)) return;
    this.waiting++;
    this.enqueue(async () => {
      this.waiting--;
      if (!this.open) return;
      if (this.first && data.length > MAX_FIRST_MESSAGE) {
        throw new Refusal(
          'invalid',
          `The first message must be "join", of at most ${MAX_FIRST_MESSAGE} bytes.`,
        );
      }
      this.first = false;
      await this.listener.onMessage(parse(data));
      // One read can bring many messages, and other sockets get their turn between them.
      if (this.waiting > 0) await nextTurn();
    });
  }

  private admit(bytes: number): boolean {
    if (!this.open) return false;
    if (this.waiting < MAX_WAITING && this.limit.admit(bytes)) return true;
    this.count('too-fast');
    this.close('too-fast', `Send at most ${PER_SECOND} messages a second.`);
    return false;
  }

  private ping(): void {
    if (this.answered) this.socket.ping();
    else this.drop('silent');
    this.answered = false;
  }

  /** Ends the socket with no closing handshake, which would wait for a client that is not reading. */
  private drop(reason: 'slow-reader' | 'silent'): void {
    this.count(reason);
    this.finish();
    this.socket.terminate();
  }

  private finish(): void {
    if (!this.open) return;
    this.open = false;
    clearInterval(this.pingTimer);
    this.enqueue(() => this.listener.onClose());
  }

  private enqueue(task: () => Promise<void>): void {
    this.queue = this.queue.then(task).catch((error: unknown) => this.listener.onError(error));
  }
}

function parse(data: Buffer): ClientMessage {
  let message: { type?: unknown } | null;
  try {
    message = JSON.parse(data.toString());
  } catch {
    throw new Refusal('invalid', 'A message is not JSON.');
  }
  const [, schema] = Object.entries(CLIENT_MESSAGES).find(([type]) => type === message?.type) ?? [];
  if (!schema) {
    throw new Refusal(
      'invalid',
      `A message's type must be one of ${Object.keys(CLIENT_MESSAGES).join(', ')}.`,
    );
  }
  const fault = findFault(schema, message);
  if (fault) throw new Refusal('invalid', `Field "${fault.path}" ${fault.problem}.`);
  return message as ClientMessage;
}
