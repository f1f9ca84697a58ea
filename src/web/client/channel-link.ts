export type Message = string | ArrayBuffer;

/** A `Channel`'s `RTCDataChannel` on one peer connection. It counts its messages, and can hold them back. */
export class ChannelLink {
  sent = 0;
  received = 0;
  private held: Message[] | undefined;

  constructor(
    readonly connection: RTCPeerConnection,
    readonly channel: RTCDataChannel,
    private readonly onMessage: (message: Message) => void,
  ) {
    channel.binaryType = 'arraybuffer';
    channel.onmessage = ({ data }) => {
      this.received++;
      if (this.held) this.held.push(data);
      else onMessage(data);
    };
  }

  get isOpen(): boolean {
    return this.channel.readyState === 'open';
  }

  get isReliable(): boolean {
    return this.channel.maxRetransmits === null && this.channel.maxPacketLifeTime === null;
  }

  hold(): void {
    this.held ??= [];
  }

  release(): void {
    const { held = [] } = this;
    this.held = undefined;
    for (const message of held) this.onMessage(message);
  }

  /** Ignores everything that happens to the channel from now on. */
  retire(): void {
    const { channel } = this;
    channel.onmessage = channel.onopen = channel.onclose = channel.onbufferedamountlow = null;
  }
}
