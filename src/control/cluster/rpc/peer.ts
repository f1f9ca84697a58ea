import type { Agent } from 'node:https';
import { setTimeout as sleep } from 'node:timers/promises';
import { WebSocket } from 'ws';
import type { CheckpointState } from '../../../base/checkpoint.ts';
import type { HostArguments, HostMethod, HostResult } from '../../../plane/messages.ts';
import type { RoomDescription } from '../../../room/description.ts';
import type { RecordFormat } from '../../../storage/format.ts';
import type { RelayWorker } from '../../service/records.ts';
import type { NodeReport } from '../directory/directory.ts';
import { Connection, MAX_BACKLOG, NodeDown } from './connection.ts';
import { type Notices, type Outgoing, PEER_HEADER, PEER_PATH, PROTOCOL, type Requests } from './protocol.ts';

/** How long the WebSocket handshake may take, in ms. */
const CONNECT_TIMEOUT = 3000;
/** How long a lookup waits for this peer, in ms. */
const ANSWER_TIMEOUT = 1000;

/** What a node derives from one state secret, to prove to others that it has that secret. */
export interface Credentials {
  /** The secret's public name. */
  keyId: string;
  /** The key of its connections. */
  secret: Buffer;
  /** The value of `PEER_HEADER`. */
  nodeToken: string;
}

export function deriveCredentials(format: RecordFormat): Credentials[] {
  const [secrets, tokens] = [format.derive('node connections'), format.derive('node badge')];
  return format.keyIds.map((keyId, index) => ({
    keyId,
    secret: secrets[index] as Buffer,
    nodeToken: (tokens[index] as Buffer).toString('base64url'),
  }));
}

export interface PeerContext {
  /** This node's id. */
  id: string;
  /** Those of the state secret, and then of the fallback secret if there is one. */
  readonly credentials: readonly Credentials[];
  readonly watching: boolean;
  /** Present if this node serves HTTPS. */
  readonly certificate: { readonly peerAgent: Agent } | undefined;
  onError(error: unknown): void;
  notices(peer: Peer): Notices;
  /** Called when the peer is connected. Its events arrive from now on, if they are watched. */
  onConnected(peer: Peer): void;
  /** Called once for each outage, however many attempts to reconnect fail. */
  onDisconnected(peer: Peer, cause: string): void;
}

/** Another node, and this one's connection to it. */
export class Peer {
  private connection: Outgoing | undefined;
  /** Whether it has said on the present connection that it is draining. */
  saidDraining = false;
  /** Whether it has said that it exits with no room, and has not been connected to since. */
  drained = false;
  /** Whether its control thread is blocked. Its calls go on, so it is waited for, but given no new work. */
  busy = false;
  private missed = false;
  private closed = false;
  private greeted: Promise<unknown> | undefined;

  constructor(
    readonly id: string,
    public report: NodeReport,
    private readonly context: PeerContext,
  ) {}

  get connected(): boolean {
    return this.connection?.open ?? false;
  }

  get draining(): boolean {
    return this.saidDraining || this.report.draining;
  }

  /** Whether it runs the same version of the calls between nodes. */
  get compatible(): boolean {
    return this.report.protocol === PROTOCOL;
  }

  /** The credentials of a secret that both nodes have, if there is one. */
  get credentials(): Credentials {
    const { credentials } = this.context;
    return (
      credentials.find(({ keyId }) => this.report.keyIds?.includes(keyId)) ?? (credentials[0] as Credentials)
    );
  }

  /** Asks whether it owns a room. Resolves with undefined if it does not answer. */
  async hasRoom(room: string): Promise<boolean | undefined> {
    if (!this.compatible) return undefined;
    const answer = this.reach().then((connection) => connection.call('hasRoom', room));
    return Promise.race([answer.catch(() => undefined), sleep(ANSWER_TIMEOUT, undefined, { ref: false })]);
  }

  /** Calls a method without waiting, if the node is connected and has the method. */
  tell: Outgoing['tell'] = (method, ...args) => {
    if (this.compatible) this.connection?.tell(method, ...args);
  };

  /** Connects if need be. Rejects with `NodeDown`. */
  async reach(): Promise<Outgoing> {
    if (this.closed) throw new NodeDown(this.id);
    const connection = this.connection ?? this.connect();
    await this.greeted;
    if (!connection.open) throw new NodeDown(this.id);
    return connection;
  }

  /** Tells the other node whether to send its events. */
  async updateWatch(): Promise<void> {
    await (await this.reach()).call('watch', this.context.watching);
  }

  /** Opens a secondary relay on the other node. The relay closes when this connection does. */
  async host(room: RoomDescription): Promise<RelayWorker> {
    const connection = await this.reach();
    return new RemoteWorker(this, connection, room.id, await connection.call('host', room, PROTOCOL));
  }

  /** Takes control of a relay there, whose room this node has adopted. */
  async adoptRelay(room: string, index: number): Promise<{ worker: RelayWorker; legs: string[] }> {
    const connection = await this.reach();
    const legs = await connection.call('adoptRelay', room, index);
    return { worker: new RemoteWorker(this, connection, room, index), legs };
  }

  /** The agent for requests to this peer, or undefined for Node's default one. */
  get agent(): Agent | undefined {
    return this.report.url.startsWith('https:') ? this.context.certificate?.peerAgent : undefined;
  }

  /** Closes the connection permanently. A node that returns gets a new `Peer`. */
  close(cause: string): void {
    this.closed = true;
    this.connection?.close(cause);
  }

  private connect(): Outgoing {
    const { context, id: node } = this;
    const { onError } = context;
    const { secret, nodeToken } = this.credentials;
    const socket = new WebSocket(this.report.url.replace(/^http/, 'ws') + PEER_PATH, {
      headers: { [PEER_HEADER]: nodeToken },
      agent: this.agent,
      handshakeTimeout: CONNECT_TIMEOUT,
      maxPayload: MAX_BACKLOG,
    });
    const handlers = context.notices(this);
    const connection = new Connection<Notices, Requests>(socket, {
      end: 'caller',
      secret,
      node,
      handlers,
      isBusy: () => this.busy,
      onError,
    });
    socket.on('unexpected-response', (_, { statusCode }) =>
      connection.close(
        statusCode === 403
          ? 'It refused this node. Both need the same --state-secret and --token.'
          : `It answered with status ${statusCode}. Check its --advertise.`,
      ),
    );
    connection.closed.addEventListener('abort', () => {
      this.connection = undefined;
      this.saidDraining = false;
      if (!this.missed) context.onDisconnected(this, connection.closed.reason);
      this.missed = true;
    });
    this.connection = connection;
    this.greeted = connection.settled.then(() => {
      if (connection.open) this.missed = this.drained = false;
      connection.tell('hello', context.id);
      // If the call fails, the connection has closed, and `onDisconnected` reports that.
      connection.call('watch', context.watching).then(
        () => connection.open && context.onConnected(this),
        () => {},
      );
    });
    return connection;
  }
}

/** A proxy for the worker of another node that runs one room's secondary relay. */
class RemoteWorker implements RelayWorker {
  /** This stays 0, because a crash of the remote worker ends the relay. */
  readonly crashes = 0;

  constructor(
    private readonly peer: Peer,
    private readonly connection: Outgoing,
    private readonly room: string,
    readonly index: number,
  ) {}

  get ready(): boolean {
    return this.connection.open && !this.peer.draining;
  }

  get busy(): boolean {
    return this.peer.busy;
  }

  get overloaded(): boolean {
    return this.peer.report.overloaded.includes(this.index);
  }

  get load(): number {
    return this.peer.report.loads[this.index] ?? 0;
  }

  checkpointOf(leg: string): Promise<CheckpointState | undefined> {
    return this.connection.call('checkpointOf', this.room, leg);
  }

  call<Method extends HostMethod>(
    method: Method,
    ...args: HostArguments<Method>
  ): Promise<HostResult<Method>> {
    return this.connection.call('drive', this.room, this.index, method, args) as Promise<HostResult<Method>>;
  }
}
