import type { IncomingHttpHeaders } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import type { FastifyBaseLogger } from 'fastify';
import type { Counter } from 'prom-client';
import type { WebSocket } from 'ws';
import { Refusal } from '../../base/refusal.ts';
import type { LegOptions } from '../../leg/options.ts';
import type { WeirEvent } from '../events.ts';
import type { IceServer } from '../ice-servers.ts';
import { ignoreGone } from '../service/records.ts';
import { Misplaced } from '../service/relays/relays.ts';
import type { Service } from '../service/service.ts';
import { Denial, type JoinAuthorizer } from './authorizer.ts';
import { legIdOf, newSecret } from './leg-secrets.ts';
import { withinGrant } from './offer-check.ts';
import type { ClientMessage, Publication, ServerMessage } from './protocol.ts';
import type { Attendee, Roster } from './roster.ts';
import { type SignallingListener, SignallingSocket } from './signalling-socket.ts';
import { Slots } from './slots.ts';
import type { Grant } from './tokens.ts';

/** How long a socket may stay without a leg, in ms. */
const JOIN_PATIENCE = 20_000;
/** In ms. */
const RETRY_DELAY = 1000;

/** What all guests share. */
export interface Venue {
  service: Service;
  door: JoinAuthorizer;
  iceServers: IceServer[];
  roster: Roster;
  cutoffs: Counter<'reason'>;
  log: FastifyBaseLogger;
  withoutLeg: Set<Guest>;
  /** Resolves once the room can be looked up, having made it if rooms are made on demand. */
  prepare(room: string): Promise<void>;
}

type Message<Type> = Extract<ClientMessage, { type: Type }>;

/** One signalling socket and the one leg that it controls. Each ends with the other. */
export class Guest implements Attendee, SignallingListener {
  /** The leg's, once the socket has joined. */
  id = '';
  publications: Publication[] = [];

  private readonly wire: SignallingSocket;
  private readonly slots: Slots;
  private readonly patience = setTimeout(() => this.giveUp(), JOIN_PATIENCE);
  private grant: Grant | undefined;
  /** Options that wait for the first offer; absent once there is a leg. */
  private pending: LegOptions | undefined = {};

  constructor(
    private readonly venue: Venue,
    socket: WebSocket,
    private readonly room: string,
    private readonly headers: IncomingHttpHeaders,
  ) {
    this.wire = new SignallingSocket(socket, this, venue.cutoffs);
    this.slots = new Slots((leg) => venue.service.legs.stats(room, leg), this);
    venue.withoutLeg.add(this);
  }

  get admittedTo(): string | undefined {
    return this.grant?.room;
  }

  crowdOut(): void {
    this.stopWaiting();
    this.wire.count('never-joined');
    this.wire.close('exhausted', 'Too many are joining at once. Try again.');
  }

  tell(message: ServerMessage): void {
    this.wire.send(message);
  }

  async onMessage(message: ClientMessage): Promise<void> {
    const { grant } = this;
    if (message.type === 'join') return this.join(message);
    if (!grant) throw new Refusal('invalid', 'The first message must be "join".');
    return message.type === 'offer' ? this.answer(message.sdp, grant) : this.update(message, grant);
  }

  onEvent(event: WeirEvent): void {
    if (event.type === 'encoding.changed') {
      this.tell({ type: 'encoding', mid: event.mid, rid: event.rid, active: event.active });
    } else if ('reason' in event && (event.reason === 'moved' || event.reason === 'relay-lost')) {
      this.wire.close('moved', 'The call has moved to another server.');
    } else if (
      event.type === 'room.closed' ||
      (event.type === 'leg.left' && event.reason === 'room-closed')
    ) {
      this.wire.close('removed', 'The room was closed.');
    } else if (event.type === 'leg.left') {
      if (event.reason === 'deleted') this.wire.close('removed', 'You were removed from the room.');
      else this.wire.close('failed', event.detail ?? 'The connection fell silent.');
    } else if (event.type === 'channels.lost') this.tell({ type: 'reconnect' });
    else this.slots.onEvent(event);
  }

  onError(error: unknown): void {
    if (error instanceof Misplaced) this.wire.close('moved', error.message);
    else if (error instanceof Refusal) this.wire.close(error.kind, error.message);
    else if (error instanceof Denial) {
      this.wire.close(error.statusCode === 401 ? 'unauthorized' : 'forbidden', error.message);
    } else {
      this.venue.log.error({ err: error, room: this.room, leg: this.id }, 'Signalling failed');
      this.wire.close('failed', 'Weir failed. Its log has the cause.');
    }
  }

  onReplaced(): void {
    this.wire.close('conflict', 'The call was resumed on another connection.');
  }

  async onClose(): Promise<void> {
    const { roster, service } = this.venue;
    this.stopWaiting();
    this.slots.close();
    if (!roster.leave(this.room, this) || this.pending) return;
    // If this is refused, the leg ends when its ICE consent does.
    await service.legs.delete(this.room, this.id).catch(ignoreGone);
  }

  private async join({ token, name, resume }: Message<'join'>): Promise<void> {
    const { room, headers } = this;
    const { door, roster, service, iceServers } = this.venue;
    if (this.grant) throw new Refusal('invalid', 'This socket has already joined.');
    this.grant = door[resume === undefined ? 'admit' : 'recognise']({ room, token, headers });
    if (token === undefined && resume === undefined) await this.venue.prepare(room);
    const secret = resume ?? newSecret();
    const id = legIdOf('join', secret);
    const record = service.rooms.record(room);
    const leg = resume === undefined ? undefined : record.leg(id);
    this.id = id;
    this.pending = leg ? undefined : { name: this.grant.name ?? name };
    const { mode } = record.description;
    this.tell({
      type: 'welcome',
      id,
      secret,
      mode,
      allow: this.grant.allow,
      iceServers,
      ...roster.enter(room, this),
    });
    if (!leg) return;
    this.stopWaiting();
    const mids = leg.negotiation.leg.sections.filter(({ send }) => send).map(({ mid }) => mid);
    await this.patiently(() => this.slots.catchUp(mids));
    const { data } = await this.patiently(() => service.legs.stats(room, id));
    if (data?.state === 'closed') this.tell({ type: 'reconnect' });
  }

  private async answer(sdp: string, grant: Grant): Promise<void> {
    const { id, room, pending } = this;
    const { door, service } = this.venue;
    const vet = withinGrant(door, grant);
    const leg = await (pending
      ? service.legs.create(room, { id, sdp, ...pending }, vet)
      : this.patiently(() => service.legs.update(room, id, { sdp, sdpType: 'offer' }, vet)));
    this.pending = undefined;
    this.stopWaiting();
    this.tell({ type: 'answer', sdp: leg.sdp });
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
      await this.patiently(() => this.venue.service.legs.update(this.room, this.id, options));
    this.venue.roster.announce(this.room, this.id);
  }

  /** A refusal would end the call, so while the store or the worker is down, a request about the leg waits. */
  private async patiently<Result>(request: () => Promise<Result>): Promise<Result> {
    for (;;) {
      try {
        return await request();
      } catch (error) {
        if (!(error instanceof Refusal && error.kind === 'exhausted')) throw error;
        await sleep(RETRY_DELAY, undefined, { ref: false });
        if (!this.wire.open) throw error;
      }
    }
  }

  private stopWaiting(): void {
    clearTimeout(this.patience);
    this.venue.withoutLeg.delete(this);
  }

  private giveUp(): void {
    this.wire.count('never-joined');
    this.wire.close('timeout', `No offer came within ${JOIN_PATIENCE / 1000} s.`);
  }
}
