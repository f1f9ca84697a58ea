import type { ClientMessage, Welcome } from '../api.ts';
import type { CallOptions, CallState } from './call-types.ts';
import type { Channel } from './channel.ts';
import { type CallError, mediaFailure, negotiationFailure, transformsLost } from './error.ts';
import { Media } from './media.ts';
import { Move } from './move.ts';
import { Publisher, type Source } from './publisher.ts';
import { Subscriber } from './subscriber.ts';

/** How long the old connection stays open after a move, in ms. */
const CLOSE_DELAY = 500;

/** What `Connections` needs of its call. */
export interface ConnectionsOwner {
  getState(): CallState;
  setState(state: CallState): void;
  send(message: ClientMessage): void;
  /** Called when another connection has become the call's. */
  onConnection(connection: RTCPeerConnection): void;
  /** Called when the sending m-lines may have changed. */
  onPublications(): void;
  /** Called when the receiving m-lines may have changed. */
  onTracks(): void;
  onFailure(error: CallError): void;
}

/** A call's peer connection: negotiates it, restarts its ICE, and replaces it after a restart or in a move. */
export class Connections {
  media: Media;
  move: Move | undefined;
  readonly local = new Map<Source, MediaStreamTrack | null>();
  private readonly channels = new Set<Channel>();
  private welcome: Welcome | undefined;
  /** ICE over TCP fails as soon as the server restarts, so a call that was connected gets one more try. */
  private mayRetryIce = false;
  /** Earlier connections. They stay open until Weir answers the new one: closing one would end the leg. */
  private readonly replaced: Media[] = [];
  /** The connection of each offer that awaits its answer. */
  private offered: Media[] = [];
  /** Connections that need an offer, which waits until the move has ended. */
  private readonly deferred = new Set<Media>();

  constructor(
    private readonly options: CallOptions,
    private readonly owner: ConnectionsOwner,
  ) {
    this.media = this.newMedia();
  }

  async publish(source: Source, track: MediaStreamTrack | null): Promise<void> {
    this.local.set(source, track);
    await Promise.all([this.media, this.move?.media].map((media) => media?.publisher?.set(source, track)));
  }

  /** A channel that is added during a move opens when the move has ended. */
  addChannel(channel: Channel): void {
    if (this.welcome && !this.move) channel.attach(this.media.connection);
    this.channels.add(channel);
    channel.on('close', () => this.channels.delete(channel));
  }

  /** Connects as a new leg: the first, or one in place of a leg that was lost with its server. */
  begin(welcome: Welcome): void {
    const isFirst = !this.welcome;
    this.welcome = welcome;
    this.offered = [];
    this.media.subscriber = undefined;
    if (isFirst) this.setUp(welcome);
    else this.reconnect();
    this.closeReplaced();
  }

  /** Catches up after the socket was reopened. Media kept flowing, but messages may have been lost. */
  resume(welcome: Welcome): void {
    this.welcome = welcome;
    this.offered = [];
    if (this.move?.media.hasRemoteUfrag(welcome.ufrag)) this.finishMove();
    else this.abandonMove();
    this.media.publisher?.activateAll();
    if (this.media.connection.signalingState === 'have-local-offer') this.sendOffer();
  }

  reconnect(): void {
    if (!this.welcome) return;
    this.abandonMove();
    const old = this.media;
    this.replaced.push(old);
    this.use(this.newMedia());
    // A listener gets the new connection before it has any m-line.
    this.owner.setState('reconnecting');
    this.setUp(this.welcome, old);
    if (this.media.lacksTransformsOf(old)) this.owner.onFailure(transformsLost());
  }

  async takeAnswer(sdp: string): Promise<void> {
    const { media } = this;
    if (this.offered.shift() !== media) return;
    await media.takeAnswer(sdp);
    this.closeReplaced();
    this.owner.onTracks();
    media.publisher?.apply();
  }

  /** Tries until the move is ready, or Weir ends it. A call that would lose its transforms stays where it is. */
  async beginMove(serial: number): Promise<void> {
    this.abandonMove();
    if (!this.welcome) return;
    const media = this.newMedia();
    media.publisher = this.media.publisher?.copyOn(media.connection, this.local);
    media.subscriber = this.media.subscriber?.emptyCopyOn(media.connection);
    const losesTransforms = (): boolean => media.lacksTransformsOf(this.media);
    if (losesTransforms()) {
      media.connection.close();
      console.warn(
        'Weir: the call cannot move off a draining server. Set its transforms in prepareTransceiver.',
      );
      return;
    }
    this.move = new Move(
      serial,
      media,
      this.channels,
      (message) => this.owner.send(message),
      losesTransforms,
    );
    media.start(this.welcome, () => this.offer(media));
    if (!(await this.move.run())) return this.beginMove(serial);
  }

  finishMove(): void {
    const { move, media: old } = this;
    // Weir also moves a leg that reconnects, and that needs no second connection.
    if (!move?.ready) {
      this.abandonMove();
      return;
    }
    if (move.media.lacksTransformsOf(old)) {
      this.owner.onFailure(transformsLost());
      return;
    }
    this.use(move.media);
    this.move = undefined;
    // Weir does not answer an offer for a connection whose server it has lost.
    this.offered = [];
    move.finish();
    this.owner.onPublications();
    this.owner.onTracks();
    this.afterMove();
    // The old connection closes a little later, so that the work does not delay the new one's first media.
    setTimeout(() => old.connection.close(), CLOSE_DELAY);
  }

  abandonMove(): void {
    const { move } = this;
    this.move = undefined;
    move?.abandon();
    if (move) this.afterMove();
  }

  close(): void {
    for (const channel of this.channels) channel.close();
    this.move?.abandon();
    this.move = this.media.subscriber = undefined;
    this.media.connection.close();
    this.closeReplaced();
  }

  private use(media: Media): void {
    this.media = media;
    this.owner.onConnection(media.connection);
  }

  private newMedia(): Media {
    const media = new Media(this.options, (error) => this.fail(error));
    media.connection.addEventListener('connectionstatechange', () => this.onConnectionState());
    return media;
  }

  /** Adds the m-lines of a connection that is not a move's. The leg's slots, if it has any, stay filled. */
  private setUp(welcome: Welcome, old?: Media): void {
    const { media } = this;
    const { allow, mode, participants, audioLastN } = welcome;
    if (allow.includes('publish')) {
      // A translator cannot choose among layers.
      const simulcast = mode !== 'translator';
      media.publisher =
        old?.publisher?.copyOn(media.connection, this.local, simulcast) ??
        new Publisher(media.connection, simulcast, this.options.video);
      for (const [source, track] of this.local) media.publisher.set(source, track).catch(this.fail);
    }
    if (allow.includes('watch')) {
      // Adds a slot for each publisher and one spare, so that a newcomer's media needs no renegotiation.
      const count = participants.filter(({ publishes }) => publishes).length + 1;
      media.subscriber = old?.subscriber?.movedTo(media.connection) ?? new Subscriber(media.connection, mode);
      media.subscriber.grow({ audio: Math.min(count, audioLastN ?? count), video: count });
    }
    for (const channel of this.channels) channel.attach(media.connection);
    media.start(welcome, () => this.offer(media));
  }

  private afterMove(): void {
    for (const channel of this.channels) channel.attach(this.media.connection);
    if (this.deferred.has(this.media)) this.offer(this.media);
    this.deferred.clear();
    this.onConnectionState();
  }

  private offer(media: Media): void {
    const { move } = this;
    // Closing a move's connection makes whatever it was doing fail, which is no fault of the call's.
    if (move?.media === media && !move.hasOffered)
      move.offer().catch((error) => move === this.move && this.fail(error));
    else if (move) this.deferred.add(media);
    else if (media === this.media) this.renegotiate(media).catch(this.fail);
  }

  private async renegotiate(media: Media): Promise<void> {
    await media.makeOffer();
    if (media !== this.media) return;
    this.owner.onPublications();
    this.sendOffer();
  }

  private sendOffer(): void {
    this.offered.push(this.media);
    this.owner.send({ type: 'offer', sdp: this.media.offer });
  }

  private closeReplaced(): void {
    for (const { connection } of this.replaced.splice(0)) connection.close();
  }

  private onConnectionState(): void {
    // The old server may close this connection a moment before the word that the new one has taken over.
    if (this.move?.ready) return;
    const { owner } = this;
    const { connection } = this.media;
    const state = connection.connectionState;
    // The answer to an ICE restart is still to come, and starts the checks again; or a move is, in its place.
    const isRecovering = connection.signalingState !== 'stable' || this.move;
    if (state === 'failed' && owner.getState() === 'reconnecting' && isRecovering) return;
    if (state === 'connected') owner.setState('connected');
    else if (state === 'failed' && !this.mayRetryIce) {
      owner.onFailure(mediaFailure(connection.remoteDescription?.sdp ?? ''));
    } else if (state === 'failed' || (state === 'disconnected' && owner.getState() === 'connected')) {
      connection.restartIce();
      owner.setState('reconnecting');
    }
    if (state === 'connected' || state === 'failed') this.mayRetryIce = state === 'connected';
  }

  private readonly fail = (error: Error): void => this.owner.onFailure(negotiationFailure(error));
}
