import type { ClientMessage, Participant, Permission, ServerMessage, Welcome } from '../api.ts';
import { Channel, type ChannelOptions } from './channel.ts';
import { Emitter } from './emitter.ts';
import { CallError, mediaFailure } from './error.ts';
import { Publisher, type Source } from './publisher.ts';
import { Signalling } from './signalling.ts';
import { type RemoteTrack, Subscriber } from './subscriber.ts';

export interface CallOptions {
  /** Weir's URL, such as `https://weir.example`. */
  url: string | URL;
  room: string;
  token?: string;
  name?: string;
  /** Its `iceServers`, if given, replace those that Weir names. */
  rtcConfiguration?: RTCConfiguration;
}

export type CallState = 'new' | 'connecting' | 'connected' | 'reconnecting' | 'closed';

export interface CallEvents {
  state: CallState;
  /** Someone has joined or changed. That may be oneself, whose id is `call.id`. */
  participant: Participant;
  left: Participant;
  track: RemoteTrack;
  trackEnded: RemoteTrack;
  /** The id of the new active speaker. */
  speaker: string;
  /** The last event. There is no error after `close()`. */
  close: CallError | undefined;
}

type Update = Omit<Extract<ClientMessage, { type: 'update' }>, 'type'>;
export type PreferredLayer = NonNullable<Update['preferredLayer']>;

/** One participation in a room. Add listeners and publish, then `join`. Only the client makes offers. */
export class Call extends Emitter<CallEvents> {
  /** It is replaced when data channels must be opened again, and when the call moves to another server. */
  connection: RTCPeerConnection;
  state: CallState = 'new';
  /** Everyone in the room, oneself included, by id. */
  readonly participants = new Map<string, Participant>();
  tracks: readonly RemoteTrack[] = [];
  speaker: string | undefined;

  private readonly local = new Map<Source, MediaStreamTrack | null>();
  private readonly channels = new Set<Channel>();
  /** Those that `connection` replaced. Closing one before Weir has moved on would end the leg. */
  private readonly retired: RTCPeerConnection[] = [];
  /** The connection of each offer that awaits its answer. */
  private offered: RTCPeerConnection[] = [];
  private joined: Promise<void> | undefined;
  private welcome: Welcome | undefined;
  private signalling: Signalling | undefined;
  private publisher: Publisher | undefined;
  private subscriber: Subscriber | undefined;
  /** Kept, to be sent whole when a socket opens. */
  private preferences: Update = {};

  constructor(private readonly options: CallOptions) {
    super();
    this.connection = this.newConnection();
  }

  /** One's own id, which is the leg's, once the server has sent it. */
  get id(): string | undefined {
    return this.welcome?.id;
  }

  /** What the token allows, once the server has said. */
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

  /** Sends, replaces or, with null, stops a source. The track stays the caller's to stop. */
  async publish(source: Source, track: MediaStreamTrack | null): Promise<void> {
    if (this.state === 'closed') throw new CallError('closed', 'The call was closed.');
    if (track && this.welcome && !this.publisher) {
      throw new CallError('forbidden', 'The join token does not allow publishing.');
    }
    this.local.set(source, track);
    await this.publisher?.set(source, track);
    this.announce();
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
    this.announce();
  }

  setName(name: string): void {
    this.update({ name });
  }

  /** Limits the video received. `spatial: 0` is the smallest picture, and `{}` the best. */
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
        await this.connection.setRemoteDescription(message);
        for (const connection of this.retired.splice(0)) connection.close();
        this.refreshTracks();
        return this.publisher?.apply();
      case 'reconnect':
        return this.reconnect();
      case 'participant':
        this.participants.set(message.participant.id, message.participant);
        this.emit('participant', message.participant);
        return this.refreshTracks();
      case 'left':
        return this.forget(message.id);
      case 'speaker':
        this.speaker = message.id;
        return this.emit('speaker', message.id);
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
    this.catchUp(welcome);
  }

  /** The leg was lost with its server, so the call goes on as a new one, with a new id. */
  private rejoin(welcome: Welcome): void {
    this.welcome = welcome;
    this.subscriber = undefined;
    this.offered = [];
    this.reconnect();
    for (const connection of this.retired.splice(0)) connection.close();
    this.catchUp(welcome);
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
    this.retired.push(this.connection);
    this.connection = this.newConnection();
    this.setState('reconnecting');
    this.setUp(this.welcome);
  }

  private setUp(welcome: Welcome): void {
    const { connection } = this;
    const { iceServers } = welcome;
    if (iceServers.length > 0 && !this.options.rtcConfiguration?.iceServers) {
      connection.setConfiguration({ ...connection.getConfiguration(), iceServers });
    }
    connection.addEventListener('negotiationneeded', () =>
      this.offer(connection).catch((error) => this.fail(error)),
    );
    if (welcome.allow.includes('publish')) {
      // A translator cannot choose among layers.
      this.publisher = new Publisher(connection, welcome.mode !== 'translator');
      for (const [source, track] of this.local) void this.publisher.set(source, track);
    }
    if (welcome.allow.includes('watch')) {
      // Enough for those present and one more, so that their first frames wait for no renegotiation.
      const count = welcome.participants.filter(({ publishes }) => publishes).length + 1;
      this.subscriber = this.subscriber?.movedTo(connection) ?? new Subscriber(connection, welcome.mode);
      this.subscriber.grow({ audio: count, video: count });
    }
    for (const channel of this.channels) channel.attach(connection);
    // An offer needs an m-line.
    if (connection.getTransceivers().length === 0)
      connection.addTransceiver('audio', { direction: 'inactive' });
  }

  /** Media went on without the socket, but messages in either direction may have been missed. */
  private resume(welcome: Welcome): void {
    this.catchUp(welcome);
    this.publisher?.activateAll();
    this.offered = [];
    if (this.connection.signalingState === 'have-local-offer') this.sendOffer();
  }

  private catchUp({ participants, speaker }: Welcome): void {
    const present = new Set(participants.map(({ id }) => id));
    for (const id of this.participants.keys()) if (!present.has(id)) this.forget(id);
    this.speaker = speaker;
    for (const participant of participants) this.participants.set(participant.id, participant);
    for (const participant of participants) this.emit('participant', participant);
    this.refreshTracks();
    this.update(this.preferences);
  }

  /** Weir is ICE-lite and learns the client's address from its checks, so candidates are never sent. */
  private async offer(connection: RTCPeerConnection): Promise<void> {
    await connection.setLocalDescription();
    if (connection !== this.connection) return;
    this.announce();
    this.sendOffer();
  }

  private sendOffer(): void {
    this.offered.push(this.connection);
    this.signalling?.send({ type: 'offer', sdp: this.connection.localDescription?.sdp ?? '' });
  }

  private announce(): void {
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
    const state = this.connection.connectionState;
    if (state === 'connected') this.setState('connected');
    else if (state === 'failed') {
      this.end(mediaFailure(this.connection.remoteDescription?.sdp ?? ''));
    } else if (state === 'disconnected' && this.state === 'connected') {
      this.connection.restartIce();
      this.setState('reconnecting');
    }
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
    for (const connection of [this.connection, ...this.retired]) connection.close();
    this.subscriber = undefined;
    this.setState('closed');
    this.refreshTracks();
    this.emit('close', error);
  }
}
