import { Emitter } from './emitter.ts';
import { CallError } from './error.ts';

export type ChannelOptions = Pick<
  RTCDataChannelInit,
  'ordered' | 'maxRetransmits' | 'maxPacketLifeTime' | 'protocol'
>;

export type ChannelData = string | ArrayBuffer | ArrayBufferView<ArrayBuffer>;

export interface ChannelEvents {
  /** Again after a restart of the server. What others sent in between is not replayed. */
  open: undefined;
  message: string | ArrayBuffer;
  /** The last event. There is an error if Weir closed the channel. */
  close: CallError | undefined;
}

/** `send` waits while the browser holds more than this, far below where it would throw. */
const HIGH_WATER = 1024 * 1024;
/** Long enough to learn whether the connection closed with the channel. */
const CLOSE_GRACE_MS = 500;

/** Messages to and from everyone in the room who has opened the same label. Made by `Call.openChannel`. */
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

  /** Resolves once the browser has taken the message, so awaiting it keeps a sender at the room's pace. */
  send(data: ChannelData): Promise<void> {
    return new Promise((resolve, reject) => {
      this.waiting.push({ data, resolve, reject });
      this.flush();
    });
  }

  /** Messages whose `send` has resolved are still delivered. Safe to call again. */
  close(): void {
    this.end(undefined);
  }

  /** For `Call`: opens it on the call's present connection. */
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
        // When the whole connection is going, it is for the call to replace it or to end.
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
