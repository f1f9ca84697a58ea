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

/** A data channel to everyone in the room who has opened the same label. `Call.openChannel` makes one. */
export class Channel extends Emitter<ChannelEvents> {
  private channel: RTCDataChannel | undefined;
  private connection: RTCPeerConnection | undefined;
  private readonly waiting: { data: ChannelData; resolve(): void; reject(error: unknown): void }[] = [];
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
    if (this.closed || connection === this.connection) return;
    const channel = connection.createDataChannel(this.label, this.options);
    this.channel = channel;
    this.connection = connection;
    channel.binaryType = 'arraybuffer';
    channel.bufferedAmountLowThreshold = HIGH_WATER / 2;
    channel.onbufferedamountlow = () => this.flush();
    channel.onmessage = ({ data }) => this.emit('message', data);
    channel.onopen = () => {
      this.flush();
      this.emit('open', undefined);
    };
    channel.onclose = () =>
      setTimeout(() => {
        // If the whole connection is closing, `Call` either replaces it or ends the call.
        if (channel !== this.channel || connection.sctp?.transport.state !== 'connected') return;
        this.end(new CallError('closed', `The server closed the channel "${this.label}".`));
      }, CLOSE_GRACE_MS);
  }

  private flush(): void {
    const { channel, waiting } = this;
    if (this.closed)
      for (const { reject } of waiting.splice(0)) reject(new CallError('closed', 'The channel is closed.'));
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
    this.flush();
    this.emit('close', error);
  }
}
