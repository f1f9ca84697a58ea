import type { MovedChannel } from '../api.ts';
import { ChannelLink } from './channel-link.ts';
import { Emitter } from './emitter.ts';
import { CallError } from './error.ts';

export type ChannelOptions = Pick<
  RTCDataChannelInit,
  'ordered' | 'maxRetransmits' | 'maxPacketLifeTime' | 'protocol'
>;

export type ChannelData = string | ArrayBuffer | ArrayBufferView<ArrayBuffer>;

export interface ChannelEvents {
  /**
   * The channel is open. This fires again after a server restart; messages sent in between are not replayed.
   */
  open: undefined;
  message: string | ArrayBuffer;
  /** The channel has closed, and no event follows. The value is an error if Weir closed it. */
  close: CallError | undefined;
}

/** A channel that is open on both connections of a move. */
interface ChannelCutover {
  moved: MovedChannel;
  isOpen(): boolean;
  /** How many of the `sent` messages from Weir are still to come on the old connection. */
  owed(sent: number): number;
}

/**
 * `send` waits while the browser buffers more bytes than this. Browsers throw only at a much higher amount.
 */
const HIGH_WATER = 1024 * 1024;
/** How long to wait after a channel closes, to learn whether the whole connection closed with it. */
const CLOSE_GRACE_MS = 500;

/** A data channel to everyone in the room who has opened the same label. `Call.openChannel` makes one. */
export class Channel extends Emitter<ChannelEvents> {
  private link: ChannelLink | undefined;
  /** While the call moves, the link on its new connection. */
  private next: ChannelLink | undefined;
  private readonly waiting: { data: ChannelData; resolve(): void; reject(error: unknown): void }[] = [];
  /** Whether `open` has been emitted for `link`, or for one that it took over from in a move. */
  private hasOpened = false;
  private isCuttingOver = false;
  private closed = false;

  constructor(
    readonly label: string,
    private readonly options: ChannelOptions,
  ) {
    super();
  }

  get state(): 'connecting' | 'open' | 'closed' {
    if (this.closed) return 'closed';
    return this.hasOpened && (this.link?.isOpen || this.next) ? 'open' : 'connecting';
  }

  /** Resolves once the browser has buffered the message. Awaiting it gives the sender backpressure. */
  send(data: ChannelData): Promise<void> {
    return new Promise((resolve, reject) => {
      this.waiting.push({ data, resolve, reject });
      this.flush();
    });
  }

  /** Closes the channel. Messages whose `send` has resolved are still delivered. Safe to call again. */
  close(): void {
    this.end(undefined);
  }

  /** Opens the channel on a peer connection. This method and the next five are not for applications. */
  attach(connection: RTCPeerConnection): void {
    if (this.closed || connection === this.link?.connection) return;
    this.hasOpened = false;
    this.use(this.openLink(connection));
  }

  /** Opens the channel on the connection that the call is moving to. */
  prepareMove(connection: RTCPeerConnection): void {
    this.next = this.openLink(connection);
    this.next.hold();
  }

  get isReadyToMove(): boolean {
    return this.next?.isOpen ?? true;
  }

  /** Stops sending until the move ends. A channel that was not open has nothing to cut over. */
  beginCutover(): ChannelCutover | undefined {
    const { link, next } = this;
    this.isCuttingOver = true;
    if (!this.hasOpened) link?.hold();
    if (!this.hasOpened || !link?.isOpen || !next) return undefined;
    return {
      moved: { from: link.channel.id as number, to: next.channel.id as number, sent: link.sent },
      isOpen: () => link.isOpen && next.isOpen,
      owed: (sent) => (link.isReliable ? Math.max(0, sent - link.received) : 0),
    };
  }

  finishMove(): void {
    if (this.next) this.use(this.next);
    this.endMove();
  }

  /** Goes on with the present link. The move's connection, if it is not that link's, is about to close. */
  endMove(): void {
    this.next = undefined;
    this.isCuttingOver = false;
    if (this.closed) this.link?.channel.close();
    else if (this.link?.isOpen) this.onOpen();
    this.link?.release();
  }

  private openLink(connection: RTCPeerConnection): ChannelLink {
    const channel = connection.createDataChannel(this.label, this.options);
    return new ChannelLink(connection, channel, (message) => this.closed || this.emit('message', message));
  }

  private use(link: ChannelLink): void {
    const { channel, connection } = link;
    this.link?.retire();
    this.link = link;
    channel.bufferedAmountLowThreshold = HIGH_WATER / 2;
    channel.onbufferedamountlow = () => this.flush();
    channel.onopen = () => this.isCuttingOver || this.onOpen();
    channel.onclose = () =>
      setTimeout(() => {
        // If the whole connection is closing, `Call` either replaces it or ends the call.
        if (link !== this.link || connection.sctp?.transport.state !== 'connected') return;
        this.end(new CallError('closed', `The server closed the channel "${this.label}".`));
      }, CLOSE_GRACE_MS);
  }

  private onOpen(): void {
    const isNews = !this.hasOpened;
    this.hasOpened = true;
    this.flush();
    if (isNews) this.emit('open', undefined);
  }

  private flush(): void {
    const { link, waiting } = this;
    if (this.closed)
      for (const { reject } of waiting.splice(0)) reject(new CallError('closed', 'The channel is closed.'));
    while (!this.isCuttingOver && link?.isOpen && link.channel.bufferedAmount <= HIGH_WATER) {
      const next = waiting.shift();
      if (!next) return;
      try {
        link.channel.send(next.data as string);
        link.sent++;
        next.resolve();
      } catch (error) {
        next.reject(error);
      }
    }
  }

  private end(error: CallError | undefined): void {
    if (this.closed) return;
    this.closed = true;
    // A move first sees the last messages through, and then closes the link that is left.
    if (!this.next) this.link?.channel.close();
    this.flush();
    this.emit('close', error);
  }
}
