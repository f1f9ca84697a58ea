import { requireCrypto } from '../crypto.ts';
import type { RtpTransportDescription, SdesDescription, TransportDescription } from '../description.ts';
import { type SrtpKeys, SrtpSession } from '../srtp/session.ts';
import { type RtpTransportContext, SocketRtpTransport } from './rtp-transport.ts';

/** A transport's RTP transports, by id and by the shim's session ID. */
export class RtpTransports {
  /** Without the shim there is only this one. */
  sole: SocketRtpTransport | undefined;
  private readonly bySessionId = new Map<number, SocketRtpTransport>();
  private readonly byId = new Map<string, SocketRtpTransport>();

  constructor(private readonly context: RtpTransportContext) {}

  get(id: string): SocketRtpTransport {
    const rtpTransport = this.byId.get(id);
    if (!rtpTransport) throw new Error(`The transport has no RTP transport ${JSON.stringify(id)}`);
    return rtpTransport;
  }

  withSessionId(sessionId: number): SocketRtpTransport | undefined {
    return this.bySessionId.get(sessionId);
  }

  all(): SocketRtpTransport[] {
    return [...this.byId.values()];
  }

  update({ channels, dtls }: TransportDescription): void {
    for (const [id, rtpTransport] of this.byId) {
      if (channels.some((kept) => kept.id === id)) continue;
      rtpTransport.close();
      this.byId.delete(id);
    }
    this.bySessionId.clear();
    this.sole = undefined;
    for (const description of channels) this.put(description, dtls !== undefined);
  }

  private put({ id, shim, sdes }: RtpTransportDescription, hasDtls: boolean): void {
    const rtpTransport = this.byId.get(id) ?? new SocketRtpTransport(this.context);
    this.byId.set(id, rtpTransport);
    rtpTransport.setShim(shim);
    if (shim) this.bySessionId.set(shim.rtp, rtpTransport).set(shim.rtcp, rtpTransport);
    else this.sole = rtpTransport;

    if (sdes || hasDtls) {
      rtpTransport.srtp ??= new SrtpSession(requireCrypto(), this.context);
      if (sdes) rtpTransport.srtp.setKeys(keysOf(sdes));
    } else {
      rtpTransport.srtp?.clear();
      rtpTransport.srtp = undefined;
    }
  }
}

function keysOf({ suite, localKey, remoteKey, remoteMkiKeys }: SdesDescription): SrtpKeys {
  const remote = remoteKey === undefined ? undefined : Buffer.from(remoteKey, 'base64');
  const named = remoteMkiKeys?.map(({ key, mki }) => ({
    key: Buffer.from(key, 'base64'),
    mki: Buffer.from(mki, 'hex'),
  }));
  return { suite, local: Buffer.from(localKey, 'base64'), remote, remoteMkiKeys: named };
}
