import type { Participant, Welcome } from '../api.ts';
import type { Emit } from './call-types.ts';
import type { Media } from './media.ts';
import { playersOf, replaceInPlayers, unwatchPlayers, watchPlayers } from './players.ts';
import type { RemoteTrack } from './subscriber.ts';

/**
 * Keeps a call's `tracks` current. When the connection is replaced, each new track takes its predecessor's
 * players.
 */
export class RemoteTracks {
  private connection: RTCPeerConnection | undefined;
  /** What each of the present connection's tracks carried last. */
  private readonly carried = new Map<MediaStreamTrack, RemoteTrack>();
  /** The same for the tracks of earlier connections that have no successor yet. */
  private retired: RemoteTrack[] = [];

  constructor(
    private readonly call: {
      readonly participants: ReadonlyMap<string, Participant>;
      tracks: readonly RemoteTrack[];
    },
    private readonly emit: Emit,
    private readonly keepsPlayers = true,
  ) {
    if (keepsPlayers) watchPlayers(this);
  }

  close(): void {
    unwatchPlayers(this);
  }

  refresh({ connection, subscriber }: Media, mode: Welcome['mode'] | undefined): void {
    if (this.keepsPlayers && connection !== this.connection) this.retire(connection);
    const before = this.call.tracks;
    const now = (subscriber?.tracks(this.call.participants) ?? []).map(
      (one) => before.find((other) => other.track === one.track && haveSameSource(one, other)) ?? one,
    );
    const fresh = now.filter(({ track }) => !this.carried.has(track));
    this.call.tracks = now;
    if (this.keepsPlayers) for (const each of now) this.carried.set(each.track, each);
    for (const each of before) if (!now.includes(each)) this.emit('trackEnded', each);
    for (const each of now) if (!before.includes(each)) this.emit('track', each);
    // This follows the events, so it finds only the players that the application has left as they were.
    for (const each of fresh) this.succeed(each, mode);
  }

  private retire(connection: RTCPeerConnection): void {
    const stillPlayed = this.retired.filter(({ track }) => playersOf(track).length > 0);
    this.connection = connection;
    this.retired = [...this.carried.values(), ...stillPlayed];
    this.carried.clear();
  }

  /** A mixer's one video track carries whoever speaks, and the track of someone who left goes to anyone. */
  private succeed(fresh: RemoteTrack, mode: Welcome['mode'] | undefined): void {
    const alike = this.retired.filter(({ track }) => track.kind === fresh.track.kind);
    const old =
      alike.find((each) => haveSameSource(each, fresh)) ??
      alike.find(({ participant = '' }) => mode === 'mixer' || !this.call.participants.has(participant));
    if (!old) return;
    this.retired = this.retired.filter((each) => each !== old);
    replaceInPlayers(old.track, fresh.track);
  }
}

function haveSameSource(a: RemoteTrack, b: RemoteTrack): boolean {
  return a.participant === b.participant && a.source === b.source;
}
