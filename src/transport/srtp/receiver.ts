import type { Checkpoint } from '../../base/checkpoint.ts';
import type { DropReason } from '../../base/drops.ts';
import type { Datagram } from '../../wire/datagram.ts';
import { extendSequence } from '../../wire/numbers.ts';
import { RTP_HEADER } from '../../wire/rtp.ts';
import { DROP } from '../drops.ts';
import type { Cipher } from './cipher.ts';
import { type InLedger, MAX_SSRCS_PER_KEY, Receipts } from './ledger.ts';

const RTCP_HEADER = 8;
export const RTCP_INDEX_BYTES = 4;
/** A sender's index is stored each time that it has risen by this much. */
const STORE_EVERY = 16_384;
/**
 * How many times a sender may have wrapped since its index was stored. Each guess costs an authentication.
 */
const MAX_UNSEEN_WRAPS = 8;

/** Unprotects what one peer sends, under one key or several. */
export interface Receiver {
  readonly ledger: InLedger;
  /** Whether the last packet that was accepted was older than another of its SSRC. */
  readonly wasLate: boolean;
  unprotectRtp(datagram: Datagram, before: InLedger | undefined): DropReason | undefined;
  unprotectRtcp(datagram: Datagram): DropReason | undefined;
  free(): void;
}

/**
 * Authenticates and decrypts under one master key (RFC 3711 §3.3, §3.4). Each method returns why the packet
 * is to be dropped, if it is; such a packet changes no state.
 */
export class SrtpReceiver implements Receiver {
  wasLate = false;

  constructor(
    readonly cipher: Cipher,
    readonly ledger: InLedger,
    private readonly checkpoint: Checkpoint,
  ) {}

  /** `before` is the ledger of the key that this one replaced. */
  unprotectRtp(datagram: Datagram, before: InLedger | undefined): DropReason | undefined {
    const { memory, start, end } = datagram;
    if (end - start < RTP_HEADER + this.cipher.suite.rtpTagBytes) return DROP['srtp-unauthenticated'];
    const sequence = memory.view.getUint16(start + 2);
    const ssrc = memory.view.getInt32(start + 8);
    const { rtp } = this.ledger;
    const window = rtp.get(ssrc);
    if (window?.stale) return this.catchUp(datagram, ssrc, extendSequence(sequence, window.highest));
    if (window)
      return this.unprotect(datagram, this.cipher.rtp, rtp, ssrc, extendSequence(sequence, window.highest));

    const refused = this.unprotect(datagram, this.cipher.rtp, rtp, ssrc, sequence);
    if (!refused) return undefined;
    // The rollover counter is not zero if the sender kept it through a rekeying, as RFC 3711 §3.3.1 has it
    // and RFC 4568 §6.4 does not, or if all before its first wrap was lost.
    const known = before?.rtp.get(ssrc);
    const guess = known ? extendSequence(sequence, known.highest) : sequence + 0x10000;
    return guess > sequence ? this.unprotect(datagram, this.cipher.rtp, rtp, ssrc, guess) : refused;
  }

  unprotectRtcp(datagram: Datagram): DropReason | undefined {
    const { memory, start, end } = datagram;
    const { aead, rtcpTagBytes } = this.cipher.suite;
    if (end - start < RTCP_HEADER + RTCP_INDEX_BYTES + rtcpTagBytes) return DROP['srtp-unauthenticated'];
    const index = memory.view.getInt32(end - RTCP_INDEX_BYTES - (aead ? 0 : rtcpTagBytes)) & 0x7fffffff;
    return this.unprotect(
      datagram,
      this.cipher.rtcp,
      this.ledger.rtcp,
      memory.view.getInt32(start + 4),
      index,
    );
  }

  free(): void {
    this.cipher.free();
  }

  private catchUp(datagram: Datagram, ssrc: number, nearest: number): DropReason | undefined {
    const { cipher, ledger } = this;
    const refused = this.unprotect(datagram, cipher.rtp, ledger.rtp, ssrc, nearest);
    for (let wraps = 1; refused && wraps <= MAX_UNSEEN_WRAPS; wraps++) {
      if (!this.unprotect(datagram, cipher.rtp, ledger.rtp, ssrc, nearest + wraps * 0x10000))
        return undefined;
    }
    return refused;
  }

  private unprotect(
    datagram: Datagram,
    context: number,
    windows: Map<number, Receipts>,
    ssrc: number,
    index: number,
  ): DropReason | undefined {
    let window = windows.get(ssrc);
    if (index < 0 || window?.has(index)) return DROP['srtp-replayed'];
    if (!window && windows.size >= MAX_SSRCS_PER_KEY) return DROP['srtp-too-many-ssrcs'];
    const rollover = (index / 0x10000) | 0;
    const end = this.cipher.addon.unprotectSrtp(
      context,
      datagram.memory.bytes,
      datagram.start,
      datagram.end,
      rollover,
    );
    if (end < 0) return DROP['srtp-unauthenticated'];
    if (!window) {
      window = new Receipts();
      windows.set(ssrc, window);
    }
    this.wasLate = index < window.highest;
    window.add(index);
    window.stale = false;
    if (window.stored < 0 || index - window.stored >= STORE_EVERY) this.checkpoint.touch();
    datagram.end = end;
    return undefined;
  }
}
