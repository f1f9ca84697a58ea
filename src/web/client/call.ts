import type { ClientMessage, Participant, Permission, ServerMessage, Welcome } from '../api.ts';
import type { CallEvents, CallOptions, CallState, Emit } from './call-types.ts';
import { Channel, type ChannelOptions } from './channel.ts';
import { Connections } from './connections.ts';
import { Emitter } from './emitter.ts';
import { CallError, negotiationFailure } from './error.ts';
import { Preferences, type PreferredLayer } from './preferences.ts';
import type { Source } from './publisher.ts';
import { RemoteTracks } from './remote-tracks.ts';
import { Roster } from './roster.ts';
import { Signalling } from './signalling.ts';
import type { RemoteTrack } from './subscriber.ts';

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

  private readonly connections: Connections;
  private readonly roster: Roster;
  private readonly remoteTracks: RemoteTracks;
  private readonly preferences: Preferences;
  private joined: Promise<void> | undefined;
  private welcome: Welcome | undefined;
  private signalling: Signalling | undefined;

  constructor(private readonly options: CallOptions) {
    super();
    const emit: Emit = (name, value) => this.emit(name, value);
    const send = (message: ClientMessage): void => this.signalling?.send(message);
    this.roster = new Roster(this, emit, () => this.refreshTracks());
    this.preferences = new Preferences(send);
    this.connections = new Connections(options, {
      getState: () => this.state,
      setState: (state) => this.setState(state),
      send,
      onConnection: (connection) => {
        this.connection = connection;
      },
      onPublications: () => this.sendPublications(),
      onTracks: () => this.refreshTracks(),
      onFailure: (error) => this.end(error),
    });
    this.connection = this.connections.media.connection;
    this.remoteTracks = new RemoteTracks(this, emit, options.keepPlayers);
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
        (message) => this.receive(message).catch((error: Error) => this.end(negotiationFailure(error))),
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
    if (track && this.welcome && !this.allow.includes('publish')) {
      throw new CallError('forbidden', 'The join token does not allow publishing.');
    }
    await this.connections.publish(source, track);
    this.sendPublications();
  }

  /** Opens a data channel, now or on joining, to everyone who has opened the same label. */
  openChannel(label: string, options: ChannelOptions = {}): Channel {
    if (this.state === 'closed') throw new CallError('closed', 'The call was closed.');
    const channel = new Channel(label, options);
    this.connections.addChannel(channel);
    return channel;
  }

  /** Silences the published microphone, and tells the room. */
  setMuted(muted: boolean): void {
    const microphone = this.connections.local.get('microphone');
    if (microphone) microphone.enabled = !muted;
    this.sendPublications();
  }

  setName(name: string): void {
    this.preferences.update({ name });
  }

  /**
   * Limits the video received. `spatial: 0` is the smallest picture, `{}` the best, and `paused: true` none.
   */
  setPreferredLayer(preferredLayer: PreferredLayer): void {
    this.preferences.update({ preferredLayer });
  }

  /** Leaves the room. Safe to call again. */
  close(): void {
    this.end(undefined);
  }

  private async receive(message: ServerMessage): Promise<void> {
    const { connections, roster } = this;
    const { media, move } = connections;
    switch (message.type) {
      case 'welcome':
        return this.onWelcome(message);
      case 'answer':
        return connections.takeAnswer(message.sdp);
      case 'updated':
        return this.preferences.confirm();
      case 'reconnect':
        return connections.reconnect();
      case 'move':
        return connections.beginMove(message.serial);
      case 'move-answer':
        return move?.serial === message.serial ? move.takeAnswer(message.sdp) : undefined;
      case 'move-channels':
        return move?.serial === message.serial ? move.onChannelsCut(message.delivered) : undefined;
      case 'moved':
        return connections.finishMove();
      case 'move-cancelled':
        return connections.abandonMove();
      case 'participant':
        return roster.put(message.participant);
      case 'left':
        return roster.remove(message.id);
      case 'speaker':
        return roster.setSpeaker(message.id);
      case 'recording':
        return roster.setRecording(message.active);
      case 'slots':
        return media.subscriber?.grow(message);
      case 'slot':
        media.subscriber?.fill(message.mid, message.source);
        return this.refreshTracks();
      case 'encoding':
        return media.publisher?.setActive(message.mid, message.rid, message.active);
      case 'closed':
        return this.end(new CallError(message.code, message.detail));
    }
  }

  private onWelcome(welcome: Welcome): void {
    const isResumed = welcome.id === this.id;
    this.welcome = welcome;
    if (isResumed) this.connections.resume(welcome);
    else this.connections.begin(welcome);
    if (this.state === 'closed') return;
    this.preferences.onWelcome(!isResumed);
    this.roster.sync(welcome, isResumed);
  }

  private sendPublications(): void {
    this.preferences.update({ publications: this.connections.media.publisher?.describe() });
  }

  private refreshTracks(): void {
    this.remoteTracks.refresh(this.connections.media, this.welcome?.mode);
  }

  private setState(state: CallState): void {
    if (state === this.state || this.state === 'closed') return;
    this.state = state;
    this.emit('state', state);
  }

  private end(error: CallError | undefined): void {
    if (this.state === 'closed') return;
    this.signalling?.close();
    this.connections.close();
    this.setState('closed');
    this.refreshTracks();
    this.remoteTracks.close();
    this.emit('close', error);
  }
}
