import type { ClientMessage, Participant, Permission, ServerMessage, Welcome } from '../api.ts';
import { withAudioNack } from './audio-nack.ts';
import { Channel, type ChannelOptions } from './channel.ts';
import { Emitter } from './emitter.ts';
import { CallError, mediaFailure } from './error.ts';
import { type AudioOptions, setAnswer, setOffer, type VideoOptions } from './media-options.ts';
import { type Media, Move } from './move.ts';
import { Publisher, type Source } from './publisher.ts';
import { Signalling } from './signalling.ts';
import { type RemoteTrack, Subscriber } from './subscriber.ts';

/** How often the client tries to connect to the server that it is asked to move to. */
const MOVE_ATTEMPTS = 3;
/** How long the old connection stays open after a move, in ms. */
const CLOSE_DELAY = 500;

export interface CallOptions {
  /** Weir's URL, such as `https://weir.example`. */
  url: string | URL;
  room: string;
  token?: string;
  name?: string;
  /** Passed to `RTCPeerConnection`. Its `iceServers`, if given, replace those that Weir sends. */
  rtcConfiguration?: RTCConfiguration;
  video?: VideoOptions;
  audio?: AudioOptions;
}

export type CallState = 'new' | 'connecting' | 'connected' | 'reconnecting' | 'closed';

export interface CallEvents {
  state: CallState;
  /** A participant has joined or changed. This includes the local participant, whose id is `call.id`. */
  participant: Participant;
  left: Participant;
  track: RemoteTrack;
  trackEnded: RemoteTrack;
  /** The id of the new active speaker. */
  speaker: string;
  /**
   * The room has begun, or ceased, to be recorded. It also fires on joining a room that is being recorded.
   */
  recording: boolean;
  /** The call has ended, and no event follows. The value is undefined if `close()` ended it. */
  close: CallError | undefined;
}

type Update = Omit<Extract<ClientMessage, { type: 'update' }>, 'type'>;
export type PreferredLayer = NonNullable<Update['preferredLayer']>;

/** One participant's connection to a room. Add listeners and publish, then call `join`. */
export class Call extends Emitter<CallEvents> {
  /**
   * The peer connection. It is replaced when data channels must be reopened, and when the call moves to
   * another server.
   */
  connection: RTCPeerConnection;
  state: CallState = 'new';
  /** Everyone in the room, oneself included, by id. */
  readonly participants = new Map<string, Participant>();
  tracks: readonly RemoteTrack[] = [];
  speaker: string | undefined;
  /** Whether the room, or any of its legs, is being recorded. */
  recording = false;

  private readonly local = new Map<Source, MediaStreamTrack | null>();
  /** ICE over TCP fails as soon as the server restarts, so a call that was connected gets one more try. */
  private mayRetryIce = false;
  private readonly channels = new Set<Channel>();
  /**
   * Earlier peer connections. They stay open until Weir answers the new one, because closing one sooner would
   * end the leg.
   */
  private readonly replaced: RTCPeerConnection[] = [];
  /** The connection of each offer that awaits its answer. */
  private offered: RTCPeerConnection[] = [];
  private joined: Promise<void> | undefined;
  private welcome: Welcome | undefined;
  private signalling: Signalling | undefined;
  private publisher: Publisher | undefined;
  private subscriber: Subscriber | undefined;
  private move: Move | undefined;
  /** Connections that need an offer, which waits until the move has ended. */
  private readonly deferred = new Set<RTCPeerConnection>();
  /** Every update made so far. They are all sent again whenever a socket opens. */
  private preferences: Update = {};

  constructor(private readonly options: CallOptions) {
    super();
    this.connection = this.newConnection();
  }

  /** The local participant's id, which is also its leg's id. Undefined until the server has sent it. */
  get id(): string | undefined {
    return this.welcome?.id;
  }

  /** The permissions of the join token. Empty until the server has sent them. */
  get allow(): readonly Permission[] {
    return this.welcome?.allow ?? [];
  }

  /** Resolves once media can flow, or rejects with a `CallError`. */
  join(): Promise<void> {
    this.joined ??= new Promise((resolve, reject) => {
      const closed = new CallError('closed', 'The call was closed.');
      if (this.state === 'closed') throw closed;
      this.on('state', (state) => state === 'connected' && resolve());
      this.on('close', (error) => reject(error ?? closed));
      const { url, room, token, name } = this.options;
      this.signalling = new Signalling(
        url,
        room,
        { type: 'join', token, name },
        (message) => this.receive(message).catch((error: Error) => this.fail(error)),
        (error) => this.end(error),
      );
      this.setState('connecting');
    });
    return this.joined;
  }

  /**
   * Sends or replaces a source's track, or stops sending it if `track` is null. The caller must stop the
   * track itself.
   */
  async publish(source: Source, track: MediaStreamTrack | null): Promise<void> {
    if (this.state === 'closed') throw new CallError('closed', 'The call was closed.');
    if (track && this.welcome && !this.publisher) {
      throw new CallError('forbidden', 'The join token does not allow publishing.');
    }
    this.local.set(source, track);
    await Promise.all([this.publisher?.set(source, track), this.move?.media.publisher?.set(source, track)]);
    this.sendPublications();
  }

  /** Opens a data channel, now or on joining, to everyone who has opened the same label. */
  openChannel(label: string, options: ChannelOptions = {}): Channel {
    if (this.state === 'closed') throw new CallError('closed', 'The call was closed.');
    const channel = new Channel(label, options);
    if (this.welcome) channel.attach(this.connection);
    this.channels.add(channel);
    channel.on('close', () => this.channels.delete(channel));
    return channel;
  }

  /** Silences the published microphone, and tells the room. */
  setMuted(muted: boolean): void {
    const microphone = this.local.get('microphone');
    if (microphone) microphone.enabled = !muted;
    this.sendPublications();
  }

  setName(name: string): void {
    this.update({ name });
  }

  /**
   * Limits the video received. `spatial: 0` is the smallest picture, `{}` the best, and `paused: true` none.
   */
  setPreferredLayer(preferredLayer: PreferredLayer): void {
    this.update({ preferredLayer });
  }

  /** Leaves the room. Safe to call again. */
  close(): void {
    this.end(undefined);
  }

  private async receive(message: ServerMessage): Promise<void> {
    switch (message.type) {
      case 'welcome':
        if (!this.welcome) return this.begin(message);
        return message.id === this.id ? this.resume(message) : this.rejoin(message);
      case 'answer':
        if (this.offered.shift() !== this.connection) return;
        await setAnswer(this.connection, message.sdp, this.options.audio);
        for (const connection of this.replaced.splice(0)) connection.close();
        this.refreshTracks();
        return this.publisher?.apply();
      case 'reconnect':
        return this.reconnect();
      case 'move':
        return this.beginMove(message.serial, MOVE_ATTEMPTS);
      case 'move-answer':
        return message.serial === this.move?.serial
          ? this.move.takeAnswer(message.sdp, this.options.audio)
          : undefined;
      case 'moved':
        return this.finishMove();
      case 'move-cancelled':
        return this.abandonMove();
      case 'participant':
        this.participants.set(message.participant.id, message.participant);
        this.emit('participant', message.participant);
        return this.refreshTracks();
      case 'left':
        return this.forget(message.id);
      case 'speaker':
        this.speaker = message.id;
        return this.emit('speaker', message.id);
      case 'recording':
        return this.setRecording(message.active);
      case 'slots':
        return this.subscriber?.grow(message);
      case 'slot':
        this.subscriber?.fill(message.mid, message.source);
        return this.refreshTracks();
      case 'encoding':
        return this.publisher?.setActive(message.mid, message.rid, message.active);
      case 'closed':
        return this.end(new CallError(message.code, message.detail));
    }
  }

  private async begin(welcome: Welcome): Promise<void> {
    this.welcome = welcome;
    this.setUp(welcome);
    this.syncRoomState(welcome);
  }

  /** Joins as a new leg with a new id, after the old leg was lost with its server. */
  private rejoin(welcome: Welcome): void {
    this.welcome = welcome;
    this.subscriber = undefined;
    this.offered = [];
    this.reconnect();
    for (const connection of this.replaced.splice(0)) connection.close();
    this.syncRoomState(welcome);
  }

  private newConnection(): RTCPeerConnection {
    const connection = new RTCPeerConnection({
      bundlePolicy: 'max-bundle',
      ...this.options.rtcConfiguration,
    });
    connection.addEventListener('connectionstatechange', () => this.onConnectionState());
    return connection;
  }

  private reconnect(): void {
    if (!this.welcome) return;
    this.abandonMove();
    this.replaced.push(this.connection);
    this.connection = this.newConnection();
    this.setState('reconnecting');
    this.setUp(this.welcome);
  }

  private setUp(welcome: Welcome): void {
    const { connection } = this;
    this.publisher = this.prepare(connection, welcome);
    if (welcome.allow.includes('watch')) {
      // Adds a slot for each publisher and one spare, so that a newcomer's media needs no renegotiation.
      const count = welcome.participants.filter(({ publishes }) => publishes).length + 1;
      this.subscriber = this.subscriber?.movedTo(connection) ?? new Subscriber(connection, welcome.mode);
      this.subscriber.grow({ audio: Math.min(count, welcome.audioLastN ?? count), video: count });
    }
    for (const channel of this.channels) channel.attach(connection);
    ensureMediaLine(connection);
  }

  /** Configures a new connection, and publishes the local tracks on it. */
  private prepare(
    connection: RTCPeerConnection,
    { iceServers, allow, mode }: Welcome,
  ): Publisher | undefined {
    if (iceServers.length > 0 && !this.options.rtcConfiguration?.iceServers) {
      connection.setConfiguration({ ...connection.getConfiguration(), iceServers });
    }
    connection.addEventListener('negotiationneeded', () =>
      this.offer(connection).catch((error) => this.fail(error)),
    );
    if (!allow.includes('publish')) return undefined;
    // A translator cannot choose among layers.
    const publisher = new Publisher(connection, mode !== 'translator', this.options.video);
    for (const [source, track] of this.local) publisher.set(source, track).catch((error) => this.fail(error));
    return publisher;
  }

  private beginMove(serial: number, attempts: number): void {
    this.abandonMove();
    if (!this.welcome || attempts === 0) return;
    const connection = this.newConnection();
    const publisher = this.prepare(connection, this.welcome);
    const media: Media = { connection, publisher, subscriber: this.subscriber?.emptyCopyOn(connection) };
    for (const channel of this.channels) channel.prepareMove(connection);
    ensureMediaLine(connection);
    const send = (message: ClientMessage): void => this.signalling?.send(message);
    this.move = new Move(serial, media, this.channels, send, () => this.beginMove(serial, attempts - 1));
  }

  private finishMove(): void {
    const { move, connection: old } = this;
    if (!move) return;
    this.move = undefined;
    ({ connection: this.connection, publisher: this.publisher, subscriber: this.subscriber } = move.media);
    this.preferences.publications = this.publisher?.describe();
    move.finish();
    this.refreshTracks();
    this.afterMove();
    // The old connection closes a little later, so that the work does not delay the new one's first media.
    setTimeout(() => old.close(), CLOSE_DELAY);
  }

  private abandonMove(): void {
    const { move } = this;
    this.move = undefined;
    move?.abandon();
    if (move) this.afterMove();
  }

  private afterMove(): void {
    if (this.deferred.has(this.connection)) this.offer(this.connection).catch((error) => this.fail(error));
    this.deferred.clear();
    this.onConnectionState();
  }

  /**
   * Resynchronises after the socket was reopened. Media kept flowing, but messages either way may have been
   * lost.
   */
  private resume(welcome: Welcome): void {
    this.welcome = welcome;
    this.offered = [];
    if (this.move?.hasRemoteUfrag(welcome.ufrag)) this.finishMove();
    else this.abandonMove();
    const participants = welcome.participants.map((each) =>
      withKnownPublications(each, this.participants.get(each.id)),
    );
    this.syncRoomState({ ...welcome, participants });
    this.publisher?.activateAll();
    if (this.connection.signalingState === 'have-local-offer') this.sendOffer();
  }

  private syncRoomState({ participants, speaker, recording = false }: Welcome): void {
    this.setRecording(recording);
    const present = new Set(participants.map(({ id }) => id));
    for (const id of this.participants.keys()) if (!present.has(id)) this.forget(id);
    this.speaker = speaker;
    for (const participant of participants) this.participants.set(participant.id, participant);
    for (const participant of participants) this.emit('participant', participant);
    this.refreshTracks();
    this.update(this.preferences);
  }

  /**
   * Sends an offer without waiting for candidates: Weir is ICE-lite, and learns the client's address from its
   * checks.
   */
  private async offer(connection: RTCPeerConnection): Promise<void> {
    if (this.move?.takesOffer(connection)) return this.move.offer(this.options.audio);
    if (this.move) return void this.deferred.add(connection);
    if (connection !== this.connection) return;
    await setOffer(connection, this.options.audio);
    if (connection !== this.connection) return;
    this.sendPublications();
    this.sendOffer();
  }

  private sendOffer(): void {
    this.offered.push(this.connection);
    this.signalling?.send({ type: 'offer', sdp: withAudioNack(this.connection.localDescription?.sdp ?? '') });
  }

  private sendPublications(): void {
    this.update({ publications: this.publisher?.describe() });
  }

  private update(change: Update): void {
    this.preferences = { ...this.preferences, ...change };
    if (this.welcome) this.signalling?.send({ type: 'update', ...change });
  }

  private forget(id: string): void {
    const participant = this.participants.get(id);
    if (!participant) return;
    this.participants.delete(id);
    if (this.speaker === id) this.speaker = undefined;
    this.refreshTracks();
    this.emit('left', participant);
  }

  private refreshTracks(): void {
    const before = this.tracks;
    const same = (a: RemoteTrack) => (b: RemoteTrack) =>
      a.track === b.track && a.participant === b.participant && a.source === b.source;
    const now = (this.subscriber?.tracks(this.participants) ?? []).map(
      (one) => before.find(same(one)) ?? one,
    );
    this.tracks = now;
    for (const track of before) if (!now.includes(track)) this.emit('trackEnded', track);
    for (const track of now) if (!before.includes(track)) this.emit('track', track);
  }

  private onConnectionState(): void {
    // The old server may close this connection a moment before the word that the new one has taken over.
    if (this.move?.ready) return;
    const state = this.connection.connectionState;
    // The answer to an ICE restart is still to come, and starts the checks again.
    if (state === 'failed' && this.state === 'reconnecting' && this.connection.signalingState !== 'stable')
      return;
    if (state === 'connected') this.setState('connected');
    else if (state === 'failed' && !this.mayRetryIce) {
      this.end(mediaFailure(this.connection.remoteDescription?.sdp ?? ''));
    } else if (state === 'failed' || (state === 'disconnected' && this.state === 'connected')) {
      this.connection.restartIce();
      this.setState('reconnecting');
    }
    if (state === 'connected' || state === 'failed') this.mayRetryIce = state === 'connected';
  }

  private setRecording(recording: boolean): void {
    if (recording === this.recording) return;
    this.recording = recording;
    this.emit('recording', recording);
  }

  private setState(state: CallState): void {
    if (state === this.state || this.state === 'closed') return;
    this.state = state;
    this.emit('state', state);
  }

  private fail({ message }: Error): void {
    this.end(new CallError('failed', `The browser could not negotiate the call: ${message}`));
  }

  private end(error: CallError | undefined): void {
    if (this.state === 'closed') return;
    this.signalling?.close();
    for (const channel of this.channels) channel.close();
    this.move?.abandon();
    for (const connection of [this.connection, ...this.replaced]) connection.close();
    this.subscriber = undefined;
    this.setState('closed');
    this.refreshTracks();
    this.emit('close', error);
  }
}

/** An offer must have at least one m-line. */
function ensureMediaLine(connection: RTCPeerConnection): void {
  if (connection.getTransceivers().length === 0)
    connection.addTransceiver('audio', { direction: 'inactive' });
}

/**
 * A server that has just got the room learns a participant's publications only when that participant resumes.
 */
function withKnownPublications(participant: Participant, known: Participant | undefined): Participant {
  if (!known || participant.publications.length > 0) return participant;
  const { publications } = known;
  const isMicrophoneOff = publications.some(({ source, enabled }) => source === 'microphone' && !enabled);
  return {
    ...participant,
    publications,
    muted: { ...participant.muted, audio: participant.muted.audio || isMicrophoneOff },
  };
}
