import { ChannelOverlap, type Message } from './channel-overlap.ts';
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

/**
 * `send` waits while the browser buffers more bytes than this. Browsers throw only at a much higher amount.
 */
const HIGH_WATER = 1024 * 1024;
/** How long to wait after a channel closes, to learn whether the whole connection closed with it. */
const CLOSE_GRACE_MS = 500;
/** For how long after a move the new connection may still repeat messages of the old. */
const OVERLAP_MS = 1000;

/** A data channel to everyone in the room who has opened the same label. `Call.openChannel` makes one. */
export class Channel extends Emitter<ChannelEvents> {
  private channel: RTCDataChannel | undefined;
  private connection: RTCPeerConnection | undefined;
  private readonly waiting: { data: ChannelData; resolve(): void; reject(error: unknown): void }[] = [];
  /** While the call moves, the channel on its new connection. */
  private next: RTCDataChannel | undefined;
  private overlap: ChannelOverlap | undefined;
  private hasOpened = false;
  private closed = false;

  constructor(
    readonly label: string,
    private readonly options: ChannelOptions,
  ) {
    super();
  }

  get state(): 'connecting' | 'open' | 'closed' {
    if (this.closed) return 'closed';
    return this.channel?.readyState === 'open' ? 'open' : 'connecting';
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

  /** Opens the channel on a peer connection. Only `Call` calls this. */
  attach(connection: RTCPeerConnection): void {
    if (!this.closed && connection !== this.connection) this.use(connection, this.create(connection));
  }

  /**
   * Opens the channel on the connection that the call is moving to. Only `Call` and `Move` move a channel.
   */
  prepareMove(connection: RTCPeerConnection): void {
    if (this.closed) return;
    this.overlap = undefined;
    this.next = this.create(connection);
    this.next.onmessage = ({ data }) => this.overlap?.held.push(data);
  }

  /**
   * The new connection is about to open. Sending waits from now on, or the new one would get our own
   * messages.
   */
  beginOverlap(): void {
    if (this.next) this.overlap = new ChannelOverlap();
  }

  get isReadyToMove(): boolean {
    return !this.next || (this.next.readyState === 'open' && (this.channel?.bufferedAmount ?? 0) === 0);
  }

  finishMove(connection: RTCPeerConnection): void {
    const { channel, next, overlap } = this;
    this.next = undefined;
    if (!next) {
      this.attach(connection);
      return;
    }
    const wasOpen = this.hasOpened;
    if (channel) channel.onmessage = channel.onopen = null;
    this.use(connection, next);
    for (const message of overlap?.held.splice(0) ?? []) this.receive(message);
    setTimeout(() => {
      if (this.overlap === overlap) this.overlap = undefined;
    }, OVERLAP_MS);
    if (wasOpen) this.flush();
    else this.onOpen();
  }

  abandonMove(): void {
    this.next = this.overlap = undefined;
    this.flush();
  }

  private create(connection: RTCPeerConnection): RTCDataChannel {
    const channel = connection.createDataChannel(this.label, this.options);
    channel.binaryType = 'arraybuffer';
    channel.bufferedAmountLowThreshold = HIGH_WATER / 2;
    return channel;
  }

  private receive(message: Message): void {
    if (this.next) this.overlap?.noteDelivered(message);
    else if (this.overlap?.isRepeat(message)) return;
    this.emit('message', message);
  }

  private onOpen(): void {
    this.hasOpened = true;
    this.flush();
    this.emit('open', undefined);
  }

  private use(connection: RTCPeerConnection, channel: RTCDataChannel): void {
    this.channel = channel;
    this.connection = connection;
    channel.onbufferedamountlow = () => this.flush();
    channel.onmessage = ({ data }) => this.receive(data);
    channel.onopen = () => this.onOpen();
    channel.onclose = () =>
      setTimeout(() => {
        // If the whole connection is closing, `Call` either replaces it or ends the call.
        if (channel !== this.channel || this.next || connection.sctp?.transport.state !== 'connected') return;
        this.end(new CallError('closed', `The server closed the channel "${this.label}".`));
      }, CLOSE_GRACE_MS);
  }

  private flush(): void {
    const { channel, waiting } = this;
    if (this.closed)
      for (const { reject } of waiting.splice(0)) reject(new CallError('closed', 'The channel is closed.'));
    if (this.next && this.overlap) return;
    while (channel?.readyState === 'open' && channel.bufferedAmount <= HIGH_WATER) {
      const next = waiting.shift();
      if (!next) return;
      try {
        channel.send(next.data as string);
        next.resolve();
      } catch (error) {
        next.reject(error);
      }
    }
  }

  private end(error: CallError | undefined): void {
    if (this.closed) return;
    this.closed = true;
    this.channel?.close();
    this.next?.close();
    this.flush();
    this.emit('close', error);
  }
}
