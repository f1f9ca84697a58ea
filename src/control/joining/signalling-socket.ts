import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Counter } from 'prom-client';
import type { RawData, WebSocket } from 'ws';
import { Refusal } from '../../base/refusal.ts';
import { findFault } from '../validation.ts';
import { Allowance } from './allowance.ts';
import { CLIENT_MESSAGES, type ClientMessage, type CloseCode, type ServerMessage } from './protocol.ts';

/** How far a reader may fall behind, in bytes, beyond what the kernel holds for it. */
const MAX_BACKLOG = 1024 * 1024;
/** A message costs one unit, and one more for each `UNIT_BYTES`. */
const BURST = 200;
const PER_SECOND = 20;
const UNIT_BYTES = 8192;
/** The first message brings the token, so anyone may send it. A larger one, in bytes, is not even parsed. */
const MAX_FIRST_MESSAGE = 16_384;
/** Messages that may wait for an earlier one to be dealt with. */
const MAX_WAITING = 100;
/** In ms. A ping that is still unanswered at the next one ends the socket. */
const PING_INTERVAL = 15_000;
const CLOSE_PATIENCE = 1000;
const NORMAL_CLOSURE = 1000;

export const CUTOFFS = ['slow-reader', 'too-fast', 'too-large', 'silent', 'never-joined'] as const;

export interface SignallingListener {
  /** Called for one message at a time, in order. */
  onMessage(message: ClientMessage): Promise<void>;
  onError(error: unknown): void;
  /** Called once, after the last `onMessage` has settled. */
  onClose(): Promise<void>;
}

/** A signalling socket: typed messages, with a bound on everything that its peer can grow. */
export class SignallingSocket {
  open = true;
  private readonly allowance = new Allowance(BURST, PER_SECOND);
  private readonly heartbeat = setInterval(() => this.beat(), PING_INTERVAL);
  private queue: Promise<void> = Promise.resolve();
  private waiting = 0;
  private answered = true;
  private first = true;

  constructor(
    private readonly socket: WebSocket,
    private readonly user: SignallingListener,
    private readonly cutoffs: Counter<'reason'>,
  ) {
    socket.on('message', (data: RawData) => this.receive(data as Buffer));
    socket.on('ping', () => this.afford(1));
    socket.on('pong', () => {
      this.answered = this.afford(1);
    });
    socket.on('error', ({ code }: NodeJS.ErrnoException) => {
      if (code === 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH') this.count('too-large');
    });
    socket.once('close', () => this.finish());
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
    setTimeout(() => this.socket.terminate(), CLOSE_PATIENCE).unref();
  }

  count(reason: (typeof CUTOFFS)[number]): void {
    this.cutoffs.inc({ reason });
  }

  private receive(data: Buffer): void {
    if (!this.afford(1 + data.length / UNIT_BYTES)) return;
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
      await this.user.onMessage(parse(data));
      // One read can bring many messages, and other sockets get their turn between them.
      if (this.waiting > 0) await nextTurn();
    });
  }

  private afford(cost: number): boolean {
    if (!this.open) return false;
    if (this.waiting < MAX_WAITING && this.allowance.spend(cost)) return true;
    this.count('too-fast');
    this.close('too-fast', `Send at most ${PER_SECOND} messages a second.`);
    return false;
  }

  private beat(): void {
    if (this.answered) this.socket.ping();
    else this.drop('silent');
    this.answered = false;
  }

  /** A closing handshake would wait for a peer that is not reading. */
  private drop(reason: 'slow-reader' | 'silent'): void {
    this.count(reason);
    this.finish();
    this.socket.terminate();
  }

  private finish(): void {
    if (!this.open) return;
    this.open = false;
    clearInterval(this.heartbeat);
    this.enqueue(() => this.user.onClose());
  }

  private enqueue(task: () => Promise<void>): void {
    this.queue = this.queue.then(task).catch((error: unknown) => this.user.onError(error));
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
