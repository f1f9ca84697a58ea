import type { IncomingHttpHeaders } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import type { FastifyBaseLogger } from 'fastify';
import type { Counter } from 'prom-client';
import type { WebSocket } from 'ws';
import { Refusal } from '../../base/refusal.ts';
import type { LegOptions } from '../../leg/options.ts';
import { PEER_HEADER } from '../cluster/rpc/protocol.ts';
import type { WeirEvent } from '../events.ts';
import type { IceServer } from '../ice-servers.ts';
import { ignoreGone, RoomMoved } from '../service/records.ts';
import type { Service } from '../service/service.ts';
import { Denial, type JoinAuthorizer } from './authorizer.ts';
import { GuestMove } from './guest-move.ts';
import { legIdOf, newSecret } from './leg-secrets.ts';
import { withinGrant } from './offer-check.ts';
import type { ClientMessage, Publication, ServerMessage } from './protocol.ts';
import type { Roster, RosterMember } from './roster.ts';
import { type SignallingListener, SignallingSocket } from './signalling-socket.ts';
import { Slots } from './slots.ts';
import type { Grant } from './tokens.ts';

/** How long a socket may stay without a leg, in ms. */
const JOIN_TIMEOUT = 20_000;
/** The wait before a request that was refused as `exhausted` is tried again, in ms. */
const RETRY_DELAY = 1000;
/**
 * How long a leg waits to be resumed, in ms, when its socket came through another node, which may have
 * exited.
 */
const RESUME_TIMEOUT = 10_000;

/** The parts of the server that every guest uses. */
export interface GuestContext {
  service: Service;
  authorizer: JoinAuthorizer;
  /** Returns the STUN and TURN servers to name to a leg. */
  iceServers(leg: string): IceServer[];
  roster: Roster;
  socketsDropped: Counter<'reason'>;
  log: FastifyBaseLogger;
  /** The guests whose sockets are open and that have no leg yet. */
  withoutLeg: Set<Guest>;
  /** Resolves once the room can be looked up, having made it if rooms are made on demand. */
  prepare(room: string): Promise<void>;
}

type Message<Type> = Extract<ClientMessage, { type: Type }>;

/**
 * A browser in a room: one signalling socket, and the one leg that it controls. When either ends, so does the
 * other.
 */
export class Guest implements RosterMember, SignallingListener {
  /** The id of the leg. It is empty until the socket has joined. */
  id = '';
  publications: Publication[] = [];

  private readonly socket: SignallingSocket;
  private readonly slots: Slots;
  private readonly move: GuestMove;
  private readonly joinTimer = setTimeout(() => this.onJoinTimeout(), JOIN_TIMEOUT);
  private isDirect = false;
  private grant: Grant | undefined;
  /** The options that the leg will be created with, at the first offer. Undefined once there is a leg. */
  private pending: LegOptions | undefined = {};

  constructor(
    private readonly context: GuestContext,
    webSocket: WebSocket,
    private readonly room: string,
    private readonly headers: IncomingHttpHeaders,
  ) {
    this.socket = new SignallingSocket(webSocket, this, context.socketsDropped);
    const { rooms, legs, moves } = context.service;
    const isMoving = (leg: string): boolean => {
      const record = rooms.find(room);
      return record !== undefined && moves.isInMotion(record, leg);
    };
    this.slots = new Slots(
      (leg) => legs.stats(room, leg),
      isMoving,
      this,
      () => rooms.find(room)?.description.options.audioLastN,
    );
    this.move = new GuestMove(context.service, room, this);
    context.withoutLeg.add(this);
  }

  get admittedTo(): string | undefined {
    return this.grant?.room;
  }

  /** Closes the socket of a guest that has no leg yet, to make space for others. */
  evict(): void {
    this.stopWaiting();
    this.socket.count('never-joined');
    this.socket.close('exhausted', 'Too many are joining at once. Try again.');
  }

  send(message: ServerMessage): void {
    this.socket.send(message);
  }

  async onMessage(message: ClientMessage): Promise<void> {
    const { grant } = this;
    if (message.type === 'join') return this.join(message);
    if (!grant) throw new Refusal('invalid', 'The first message must be "join".');
    switch (message.type) {
      case 'offer':
        return this.answer(message.sdp, grant);
      case 'update':
        return this.update(message, grant);
      case 'move-offer':
        return this.move.answer(message.serial, message.sdp, withinGrant(this.context.authorizer, grant));
      case 'move-channels':
        return this.move.cutChannels(message.serial, message.channels);
      case 'move-abandon':
        return this.move.abandon();
      case 'move-ready':
        return this.move.complete(message.serial, message.publications);
    }
  }

  onEvent(event: WeirEvent): void {
    if (event.type === 'encoding.changed') {
      this.send({ type: 'encoding', mid: event.mid, rid: event.rid, active: event.active });
    } else if (event.type === 'leg.moving') {
      if (event.cancelled) this.move.cancel();
      else this.move.request();
    } else if (event.type === 'leg.moved') {
      this.slots.clear();
      this.publications = this.move.publications ?? this.publications;
      this.send({ type: 'moved' });
      this.context.roster.announce(this.room, this.id);
    } else if (event.type === 'room.moved') {
      if (!this.context.service.rooms.find(this.room)) this.socket.restart();
    } else if (event.type === 'node.joined' || event.type === 'node.lost') this.sendServers();
    else if (
      (event.type === 'room.closed' && event.reason === 'moved') ||
      (event.type === 'leg.left' && event.reason === 'relay-lost')
    ) {
      this.socket.close('moved', 'The call has moved to another server.');
    } else if (
      event.type === 'room.closed' ||
      (event.type === 'leg.left' && event.reason === 'room-closed')
    ) {
      this.socket.close('removed', 'The room was closed.');
    } else if (event.type === 'leg.left') {
      if (event.reason === 'deleted') this.socket.close('removed', 'You were removed from the room.');
      else this.socket.close('failed', event.detail ?? 'The connection fell silent.');
    } else if (event.type === 'channels.lost') this.send({ type: 'reconnect' });
    else this.slots.onEvent(event);
  }

  onError(error: unknown): void {
    if (error instanceof RoomMoved) this.socket.restart();
    else if (error instanceof Refusal) this.socket.close(error.kind, error.message);
    else if (error instanceof Denial) {
      this.socket.close(error.statusCode === 401 ? 'unauthorized' : 'forbidden', error.message);
    } else {
      this.context.log.error({ err: error, room: this.room, leg: this.id }, 'Signalling failed');
      this.socket.close('failed', 'Weir failed. Its log has the cause.');
    }
  }

  onReplaced(): void {
    this.socket.close('conflict', 'The call was resumed on another connection.');
  }

  async onClose(): Promise<void> {
    const { roster, service } = this.context;
    this.stopWaiting();
    this.slots.clear();
    this.move.stop();
    if (this.socket.wasCut && PEER_HEADER in this.headers && !this.pending) {
      await sleep(RESUME_TIMEOUT, undefined, { ref: false });
    }
    if (!roster.leave(this.room, this) || this.pending) return;
    // If the deletion is refused, the leg still ends when its ICE consent expires.
    await service.legs.delete(this.room, this.id).catch(ignoreGone);
  }

  private async join({ token, name, resume }: Message<'join'>): Promise<void> {
    const { room, headers } = this;
    const { authorizer, roster, service, iceServers } = this.context;
    if (this.grant) throw new Refusal('invalid', 'This socket has already joined.');
    this.grant = await authorizer[resume === undefined ? 'authorizeNewLeg' : 'authorizeExistingLeg']({
      room,
      token,
      headers,
      leg: resume === undefined ? undefined : { way: 'join', secret: resume },
    });
    if (token === undefined && resume === undefined) await this.context.prepare(room);
    const secret = resume ?? newSecret(token);
    const id = legIdOf('join', secret);
    const record = service.rooms.record(room);
    const leg = resume === undefined ? undefined : record.leg(id);
    this.id = id;
    this.pending = leg ? undefined : { name: this.grant.name ?? name, sub: this.grant.sub };
    const { mode, options } = record.description;
    this.send({
      type: 'welcome',
      id,
      secret,
      mode,
      audioLastN: options.audioLastN,
      allow: this.grant.allow,
      iceServers: iceServers(id),
      ufrag: leg?.negotiation.leg.links[0]?.ice?.local.ufrag,
      ...roster.enter(room, this),
    });
    this.sendServers();
    if (!leg) return;
    this.stopWaiting();
    await this.move.abandon();
    if (record.moves.has(id)) this.move.request();
    const mids = leg.negotiation.leg.sections.filter(({ send }) => send).map(({ mid }) => mid);
    await this.withRetries(() => this.slots.catchUp(mids));
    const stats = await this.withRetries(() => service.legs.stats(room, id));
    if (stats?.data?.state === 'closed') this.send({ type: 'reconnect' });
  }

  private async answer(sdp: string, grant: Grant): Promise<void> {
    const { id, room, pending } = this;
    const { authorizer, service } = this.context;
    const offerCheck = withinGrant(authorizer, grant);
    const leg = await (pending
      ? service.legs.create(room, { id, sdp, ...pending }, offerCheck)
      : this.withRetries(() => service.legs.update(room, id, { sdp, sdpType: 'offer' }, offerCheck)));
    if (!leg) return;
    this.pending = undefined;
    this.stopWaiting();
    this.send({ type: 'answer', sdp: leg.sdp });
  }

  private async update(
    { name, preferredLayer, publications }: Message<'update'>,
    grant: Grant,
  ): Promise<void> {
    const options: LegOptions = {
      ...(name !== undefined && grant.name === undefined && { name }),
      ...(preferredLayer && { preferredLayer }),
    };
    this.publications = publications ?? this.publications;
    if (this.pending) Object.assign(this.pending, options);
    else if (Object.keys(options).length > 0)
      await this.withRetries(() => this.context.service.legs.update(this.room, this.id, options));
    this.context.roster.announce(this.room, this.id);
    this.send({ type: 'updated' });
  }

  /**
   * Repeats a request about the leg while the store or the worker is down, because a refusal would end the
   * call. It gives up on a stranded leg, whose move must not wait behind it, and brings a new connection.
   */
  private async withRetries<Result>(request: () => Promise<Result>): Promise<Result | undefined> {
    for (;;) {
      try {
        return await request();
      } catch (error) {
        if (!(error instanceof Refusal && error.kind === 'exhausted')) throw error;
        if (this.context.service.rooms.find(this.room)?.stranded.has(this.id)) return undefined;
        await sleep(RETRY_DELAY, undefined, { ref: false });
        if (!this.socket.open) throw error;
      }
    }
  }

  /**
   * A client that uses one node's own URL, with no load balancer, needs the others' once that node has gone.
   * Any other client is not told them, as they are then private.
   */
  private sendServers(): void {
    const urls = this.context.service.cluster?.urls ?? [];
    this.isDirect ||= urls.some((url) => new URL(url).host === this.headers.host);
    if (this.isDirect) this.send({ type: 'servers', urls });
  }

  private stopWaiting(): void {
    clearTimeout(this.joinTimer);
    this.context.withoutLeg.delete(this);
  }

  private onJoinTimeout(): void {
    this.socket.count('never-joined');
    this.socket.close('timeout', `No offer came within ${JOIN_TIMEOUT / 1000} s.`);
  }
}
