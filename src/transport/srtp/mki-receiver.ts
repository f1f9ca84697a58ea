import type { DropReason } from '../../base/drops.ts';
import type { Datagram } from '../../wire/datagram.ts';
import { DROP } from '../drops.ts';
import type { InLedger } from './ledger.ts';
import type { Receiver, SrtpReceiver } from './receiver.ts';

/**
 * Receives from a peer whose packets name their master key with an MKI (RFC 3711 §3.1). It removes the MKI,
 * which is not authenticated, and hands the packet to that key's receiver. The receivers share one ledger,
 * because rollover counters and replay windows belong to the stream and not to the key.
 */
export class MkiReceiver implements Receiver {
  wasLate = false;

  constructor(
    readonly ledger: InLedger,
    private readonly keys: readonly { mki: Buffer; receiver: SrtpReceiver }[],
  ) {}

  unprotectRtp(datagram: Datagram, before: InLedger | undefined): DropReason | undefined {
    return this.unprotect(datagram, false, before);
  }

  unprotectRtcp(datagram: Datagram): DropReason | undefined {
    return this.unprotect(datagram, true, undefined);
  }

  free(): void {
    for (const { receiver } of this.keys) receiver.free();
  }

  private unprotect(
    datagram: Datagram,
    isRtcp: boolean,
    before: InLedger | undefined,
  ): DropReason | undefined {
    const { bytes } = datagram.memory;
    const { end } = datagram;
    for (let i = 0; i < this.keys.length; i++) {
      const { mki, receiver } = this.keys[i] as (typeof this.keys)[number];
      const { aead, rtpTagBytes, rtcpTagBytes } = receiver.cipher.suite;
      // The MKI comes before the authentication tag, but last under GCM (RFC 7714 §8.2).
      const tagAt = aead ? end : end - (isRtcp ? rtcpTagBytes : rtpTagBytes);
      const at = tagAt - mki.length;
      if (at < datagram.start || mki.compare(bytes, at, tagAt) !== 0) continue;
      bytes.copyWithin(at, tagAt, end);
      datagram.end -= mki.length;
      const refused = isRtcp ? receiver.unprotectRtcp(datagram) : receiver.unprotectRtp(datagram, before);
      this.wasLate = receiver.wasLate;
      if (!refused) return undefined;
      // The packet is restored, because the previous key may yet be tried on it.
      bytes.copyWithin(tagAt, at, datagram.end);
      bytes.set(mki, at);
      datagram.end = end;
      return refused;
    }
    return DROP['srtp-unauthenticated'];
  }
}
