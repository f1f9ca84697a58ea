import type { ClientMessage } from '../api.ts';
import type { Channel } from './channel.ts';
import { type AudioOptions, setAnswer, setOffer } from './media-options.ts';
import type { Publisher } from './publisher.ts';
import type { Subscriber } from './subscriber.ts';

/** How long a new connection may take to become ready, in ms. */
const TIMEOUT = 10_000;
const POLL_INTERVAL = 20;
/** The time that is allowed, in ms, for the new data channels' subscriptions to reach every relay. */
const SUBSCRIBE_TIME = 250;

/** A peer connection, with its sending and receiving m-lines. */
export interface Media {
  connection: RTCPeerConnection;
  publisher: Publisher | undefined;
  subscriber: Subscriber | undefined;
}

/**
 * A second peer connection, to the server that the call is moving to. It connects while the first still
 * carries the call, and then asks Weir to switch.
 */
export class Move {
  /** Whether Weir has been asked to switch. From then on, only Weir can end the move. */
  ready = false;
  private readonly poll = setInterval(() => this.check(), POLL_INTERVAL);
  private readonly startedAt = performance.now();
  private hasOffered = false;
  private connectedAt: number | undefined;

  constructor(
    readonly serial: number,
    readonly media: Media,
    private readonly channels: ReadonlySet<Channel>,
    private readonly send: (message: ClientMessage) => void,
    private readonly onFailed: () => void,
  ) {}

  /**
   * Whether a connection's offer is the one that the move sends. Any other must wait until the move has
   * ended.
   */
  takesOffer(connection: RTCPeerConnection): boolean {
    return connection === this.media.connection && !this.hasOffered;
  }

  async offer(audio: AudioOptions | undefined): Promise<void> {
    const { connection } = this.media;
    this.hasOffered = true;
    await setOffer(connection, audio);
    this.send({ type: 'move-offer', serial: this.serial, sdp: connection.localDescription?.sdp ?? '' });
  }

  async takeAnswer(sdp: string, audio: AudioOptions | undefined): Promise<void> {
    for (const channel of this.channels) channel.beginOverlap();
    await setAnswer(this.media.connection, sdp, audio);
  }

  /** Whether this is the connection to which Weir gave that ICE username fragment. */
  hasRemoteUfrag(ufrag: string | undefined): boolean {
    return this.media.connection.remoteDescription?.sdp.includes(`a=ice-ufrag:${ufrag}\r`) ?? false;
  }

  /** Hands the data channels to the new connection. */
  finish(): void {
    clearInterval(this.poll);
    for (const channel of this.channels) channel.finishMove(this.media.connection);
  }

  abandon(): void {
    clearInterval(this.poll);
    for (const channel of this.channels) channel.abandonMove();
    this.media.connection.close();
  }

  private check(): void {
    const { connection, publisher } = this.media;
    const channels = [...this.channels];
    const now = performance.now();
    if (connection.connectionState === 'connected' && channels.every((channel) => channel.isReadyToMove)) {
      this.connectedAt ??= now;
      if (channels.length > 0 && now - this.connectedAt < SUBSCRIBE_TIME) return;
      clearInterval(this.poll);
      this.ready = true;
      this.send({ type: 'move-ready', serial: this.serial, publications: publisher?.describe() });
    } else if (now - this.startedAt > TIMEOUT) this.onFailed();
  }
}
