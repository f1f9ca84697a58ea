import { requireCrypto } from '../crypto.ts';
import { type SrtpContext, SrtpSession } from '../srtp/session.ts';
import type { Address } from '../udp/address.ts';
import { DtlsKeying, type KeyingUser } from './keying.ts';
import { DtlsTunnel } from './tunnel.ts';

/**
 * Keys RTCP where it has a port of its own. That port then has its own DTLS association, and so its own
 * master keys (RFC 5764 §4.1). If the association fails, the call goes on without RTCP.
 */
export class RtcpKeying implements KeyingUser {
  readonly srtp: SrtpSession;
  readonly dtls: DtlsKeying;
  /** Nothing reads from it, so application data on this port is counted and dropped. */
  readonly tunnel: DtlsTunnel;

  constructor(
    context: SrtpContext,
    readonly sendDtls: (datagram: Buffer, to: Address | undefined) => void,
    private readonly onConnected: (peer: Address | undefined) => void,
  ) {
    this.srtp = new SrtpSession(requireCrypto(), context);
    this.tunnel = new DtlsTunnel(context.drops);
    this.dtls = new DtlsKeying(context, this);
  }

  /** Gives SRTCP the present association's keys, or none while a handshake is under way. */
  takeKeys(): void {
    if (this.dtls.keys) this.srtp.setKeys(this.dtls.keys);
    else this.srtp.clear();
  }

  onKeys(peer: Address | undefined): void {
    this.takeKeys();
    this.onConnected(peer);
  }

  fail(): void {
    this.srtp.clear();
  }

  close(): void {
    this.dtls.close();
    this.srtp.clear();
  }
}
