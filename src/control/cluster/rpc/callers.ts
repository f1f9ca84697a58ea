import type { WebSocket } from 'ws';
import type { Events } from '../../events.ts';
import { Connection, type Handlers } from './connection.ts';
import type { Incoming, Requests } from './protocol.ts';

/** The requests that are not about the connection itself. */
export type Methods = Handlers<Omit<Requests, 'hello' | 'watch'>>;

export interface CallersContext {
  /** This node's id. */
  readonly id: string;
  readonly events: Events;
  /** Returns the methods for one connection. `caller` gives that connection, once it exists. */
  methods(caller: () => Incoming): Methods;
  isBusy(node: string): boolean;
  onDisconnected(caller: Incoming): void;
  onError(error: unknown): void;
}

/** The connections that other nodes have opened to this one. */
export class Callers {
  /** Maps each connection to its caller's node id, which is empty until the caller has said it. */
  private readonly names = new Map<Incoming, string>();
  private closed = false;

  constructor(private readonly context: CallersContext) {}

  /**
   * Answers the requests that arrive on a socket, and sends this node's events if the caller asks for them.
   */
  accept(socket: WebSocket, secret: Buffer): void {
    if (this.closed) {
      socket.terminate();
      return;
    }
    const { id: node, events, methods, onDisconnected, onError } = this.context;
    let watched = false;
    const handlers: Handlers<Requests> = {
      ...methods(() => caller),
      hello: (name) => void this.names.set(caller, name),
      watch: (on) => {
        watched = on;
      },
    };
    const isBusy = (): boolean => this.context.isBusy(this.names.get(caller) ?? '');
    const caller: Incoming = new Connection(socket, {
      end: 'called',
      secret,
      node,
      handlers,
      isBusy,
      onError,
    });
    // `node.*` events are not passed on, because each node publishes its own view of the membership.
    const unsubscribe = events.subscribe((event, isOwn) => {
      if (watched && isOwn && !event.type.startsWith('node.')) caller.tell('event', event);
    });
    this.names.set(caller, '');
    caller.closed.addEventListener('abort', () => {
      unsubscribe();
      this.names.delete(caller);
      onDisconnected(caller);
    });
  }

  from(node: string): Incoming[] {
    return [...this.names].flatMap(([caller, name]) => (name === node ? caller : []));
  }

  close(): void {
    this.closed = true;
    for (const caller of this.names.keys()) caller.close('This node is stopping.');
  }
}
