import { requireCrypto } from '../crypto.ts';
import type { RtpTransportDescription, SdesDescription, TransportDescription } from '../description.ts';
import { type SrtpKeys, SrtpSession } from '../srtp/session.ts';
import { type RtpTransportContext, SocketRtpTransport } from './rtp-transport.ts';

/** A link's channels, by id and by session ID. */
export class RtpTransports {
  /** The only channel of a link without the shim. */
  sole: SocketRtpTransport | undefined;
  private readonly bySessionId = new Map<number, SocketRtpTransport>();
  private readonly byId = new Map<string, SocketRtpTransport>();

  constructor(private readonly context: RtpTransportContext) {}

  get(id: string): SocketRtpTransport {
    const channel = this.byId.get(id);
    if (!channel) throw new Error(`The link has no channel ${JSON.stringify(id)}`);
    return channel;
  }

  withSessionId(sessionId: number): SocketRtpTransport | undefined {
    return this.bySessionId.get(sessionId);
  }

  all(): SocketRtpTransport[] {
    return [...this.byId.values()];
  }

  update({ channels, dtls }: TransportDescription): void {
    for (const [id, channel] of this.byId) {
      if (channels.some((kept) => kept.id === id)) continue;
      channel.close();
      this.byId.delete(id);
    }
    this.bySessionId.clear();
    this.sole = undefined;
    for (const description of channels) this.put(description, dtls !== undefined);
  }

  private put({ id, shim, sdes }: RtpTransportDescription, hasDtls: boolean): void {
    const channel = this.byId.get(id) ?? new SocketRtpTransport(this.context);
    this.byId.set(id, channel);
    channel.setShim(shim);
    if (shim) this.bySessionId.set(shim.rtp, channel).set(shim.rtcp, channel);
    else this.sole = channel;

    if (sdes || hasDtls) {
      channel.srtp ??= new SrtpSession(requireCrypto(), this.context);
      if (sdes) channel.srtp.setKeys(keysOf(sdes));
    } else {
      channel.srtp?.clear();
      channel.srtp = undefined;
    }
  }
}

function keysOf({ suite, localKey, remoteKey }: SdesDescription): SrtpKeys {
  const remote = remoteKey === undefined ? undefined : Buffer.from(remoteKey, 'base64');
  return { suite, local: Buffer.from(localKey, 'base64'), remote };
}
