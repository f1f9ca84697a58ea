import { createCipheriv, createDecipheriv, createHmac, randomBytes } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import type { WebSocket } from 'ws';
import { Refusal, type RefusalKind } from '../../../base/refusal.ts';
import { WorkerDown } from '../../../plane/thread.ts';

const NONCE_BYTES = 16;
const TAG_BYTES = 16;
const HEARTBEAT_MS = 1000;
/**
 * The connection closes after this many heartbeats without a frame. They are counted and not timed, so that a
 * node that was itself suspended does not disconnect healthy peers.
 */
const MISSED_HEARTBEATS = 5;
/** The most bytes that may wait to be sent, and the largest message. */
export const MAX_BACKLOG = 16 * 1024 * 1024;

/** The error of a call to a node that cannot be reached. */
export class NodeDown extends WorkerDown {
  constructor(node: string) {
    super();
    this.message = `Node ${node} cannot be reached. Try again shortly.`;
  }
}

export type Handlers<Methods> = {
  [Name in keyof Methods]: Methods[Name] extends (...args: infer Args) => infer Result
    ? (...args: Args) => Result | Promise<Result>
    : never;
};
type ArgumentsOf<Method> = Method extends (...args: infer Args) => unknown ? Args : never;
type ResultOf<Method> = Method extends (...args: never[]) => infer Result ? Result : never;

type Frame =
  | { type: 'pulse' }
  | { type: 'call'; id?: number; method: string; args: unknown[] }
  | { type: 'result'; id: number; value: unknown }
  | { type: 'refusal'; id: number; kind: RefusalKind | 'down'; message: string };

export interface ConnectionOptions<Own> {
  end: 'caller' | 'called';
  /** The key that the nodes of one cluster share. */
  secret: Buffer;
  /** The id of the called node. The keys are derived from it, so no other node can answer in its place. */
  node: string;
  handlers: Handlers<Own>;
  /** Whether the other node is known to be alive and too busy to answer. Its silence is then not counted. */
  isBusy?(): boolean;
  onError(error: unknown): void;
}

/**
 * Ordered remote procedure calls between two nodes, over a WebSocket. They carry legs' keys, so each frame is
 * encrypted with AES-GCM. Each direction's key is derived from the cluster's secret and a nonce from each
 * end.
 */
export class Connection<Own, Other> {
  /** Resolves once the other end has proved that it knows the secret, or the connection has closed. */
  readonly settled: Promise<void>;
  /** Aborts when the connection closes. Its reason is a sentence that gives the cause. */
  readonly closed: AbortSignal;
  private readonly nonce = randomBytes(NONCE_BYTES);
  private readonly calls = new Map<number, { resolve(value: unknown): void; reject(error: Error): void }>();
  private readonly ending = new AbortController();
  private readonly pulse = setInterval(() => this.beat(), HEARTBEAT_MS).unref();
  private keys: { own: Buffer; other: Buffer } | undefined;
  private sent = 0;
  private received = 0;
  private missed = 0;
  private nextId = 0;
  private settle: () => void = () => {};

  constructor(
    private readonly socket: WebSocket,
    private readonly options: ConnectionOptions<Own>,
  ) {
    this.closed = this.ending.signal;
    setMaxListeners(0, this.closed);
    this.settled = new Promise((resolve) => {
      this.settle = resolve;
    });
    socket.on('message', (data: Buffer) => this.receive(data));
    socket.on('error', ({ message }) => this.close(message));
    socket.on('close', () => this.close('The connection ended.'));
    if (socket.readyState === socket.OPEN) socket.send(this.nonce);
    else socket.once('open', () => socket.send(this.nonce));
  }

  get open(): boolean {
    return this.received > 0 && !this.closed.aborted;
  }

  call<Name extends keyof Other & string>(
    method: Name,
    ...args: ArgumentsOf<Other[Name]>
  ): Promise<ResultOf<Other[Name]>> {
    if (!this.open) return Promise.reject(new NodeDown(this.options.node));
    return new Promise((resolve, reject) => {
      const id = this.nextId++;
      this.calls.set(id, { resolve, reject });
      this.send({ type: 'call', id, method, args });
    });
  }

  /** Calls a method without waiting for a result. */
  tell<Name extends keyof Other & string>(method: Name, ...args: ArgumentsOf<Other[Name]>): void {
    this.send({ type: 'call', method, args });
  }

  close(cause: string): void {
    if (this.closed.aborted) return;
    clearInterval(this.pulse);
    this.socket.terminate();
    for (const { reject } of this.calls.values()) reject(new NodeDown(this.options.node));
    this.ending.abort(cause);
    this.settle();
  }

  private beat(): void {
    if (this.options.isBusy?.()) this.missed = 0;
    if (++this.missed > MISSED_HEARTBEATS) this.close(`It was silent for ${MISSED_HEARTBEATS} s.`);
    else this.send({ type: 'pulse' });
  }

  private send(frame: Frame): void {
    if (this.socket.bufferedAmount > MAX_BACKLOG) this.close('It fell too far behind.');
    if (!this.keys || this.closed.aborted) return;
    const cipher = createCipheriv('aes-256-gcm', this.keys.own, counter(this.sent++));
    const json = JSON.stringify(frame, hasBytes(frame) ? writeBytes : undefined);
    this.socket.send(Buffer.concat([cipher.update(json), cipher.final(), cipher.getAuthTag()]));
  }

  private receive(data: Buffer): void {
    if (this.closed.aborted) return;
    if (!this.keys) {
      const { secret, node, end } = this.options;
      const nonces = Buffer.concat(end === 'caller' ? [this.nonce, data] : [data, this.nonce]);
      const keyOf = (sender: string): Buffer =>
        createHmac('sha256', secret).update(`${sender} ${node} `).update(nonces).digest();
      this.keys = { own: keyOf(end), other: keyOf(end === 'caller' ? 'called' : 'caller') };
      this.send({ type: 'pulse' });
      return;
    }
    const frame = decryptFrame(this.keys.other, this.received, data);
    if (!frame) {
      this.close('It did not prove to be that node. Check its --advertise.');
      return;
    }
    this.received++;
    this.missed = 0;
    this.settle();
    if (frame.type === 'pulse') return;
    if (frame.type === 'call') {
      void this.answer(frame);
      return;
    }
    const call = this.calls.get(frame.id);
    this.calls.delete(frame.id);
    if (frame.type === 'result') call?.resolve(frame.value);
    else call?.reject(frame.kind === 'down' ? new WorkerDown() : new Refusal(frame.kind, frame.message));
  }

  private async answer({ id, method, args }: Extract<Frame, { type: 'call' }>): Promise<void> {
    const { handlers, onError } = this.options;
    try {
      const value = await Reflect.apply(handlers[method as keyof Own], handlers, args);
      if (id !== undefined) this.send({ type: 'result', id, value });
    } catch (error) {
      if (!(error instanceof Refusal)) onError(error);
      const { kind, message } =
        error instanceof Refusal
          ? error
          : new Refusal('exhausted', 'Another node failed. Its log has the cause.');
      if (id !== undefined)
        this.send({ type: 'refusal', id, kind: error instanceof WorkerDown ? 'down' : kind, message });
    }
  }
}

function counter(count: number): Buffer {
  const bytes = Buffer.alloc(12);
  bytes.writeUIntBE(count, 6, 6);
  return bytes;
}

function decryptFrame(key: Buffer, count: number, data: Buffer): Frame | undefined {
  try {
    const decipher = createDecipheriv('aes-256-gcm', key, counter(count), { authTagLength: TAG_BYTES });
    decipher.setAuthTag(data.subarray(-TAG_BYTES));
    const json = Buffer.concat([decipher.update(data.subarray(0, -TAG_BYTES)), decipher.final()]);
    return JSON.parse(json.toString(), json.includes('[null,"bytes",') ? readBytes : undefined);
  } catch {
    return undefined;
  }
}

/** A replacer or a reviver makes JSON several times slower, so a frame without bytes gets neither. */
function hasBytes(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false;
  return value instanceof Uint8Array || (Array.isArray(value) ? value : Object.values(value)).some(hasBytes);
}

/**
 * Encodes bytes for JSON as an array. An object with a marker key could be imitated by a map whose keys users
 * choose.
 */
function writeBytes(this: Record<string, unknown>, key: string, value: unknown): unknown {
  // `value` has already been through `Buffer.toJSON`, so the original is read from its holder.
  const raw = this[key];
  return raw instanceof Uint8Array ? [null, 'bytes', Buffer.from(raw).toString('base64')] : value;
}

function readBytes(_key: string, value: unknown): unknown {
  const isBytes = Array.isArray(value) && value[0] === null && value[1] === 'bytes';
  return isBytes ? Buffer.from(value[2], 'base64') : value;
}
