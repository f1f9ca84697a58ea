import type { IndexWindow } from './window.ts';

/** An SSRC can never be forgotten while its key lives, as that would let its indices be used again. */
export const MAX_SSRCS_PER_KEY = 4096;
const MAX_LEDGERS = 256;

/** The packet indices that have been used under one master key, in one direction. Keyed by `ssrc | 0`. */
export class Ledger {
  readonly rtp = new Map<number, IndexWindow>();
  /** Inbound only. */
  readonly rtcp = new Map<number, IndexWindow>();
  /** Outbound only: one count serves every SSRC, each of which sees it rise. */
  nextRtcpIndex = 0;
}

/** A leg's ledgers. They outlive channels, so a key that is signalled again carries on where it stopped. */
export class Ledgers {
  private readonly byKey = new Map<string, Ledger>();

  of(direction: 'in' | 'out', masterKey: Buffer): Ledger {
    const name = `${direction} ${masterKey.toString('hex')}`;
    const ledger = this.byKey.get(name) ?? new Ledger();
    this.byKey.delete(name);
    this.byKey.set(name, ledger);
    for (const oldest of this.byKey.keys()) {
      if (this.byKey.size <= MAX_LEDGERS) break;
      this.byKey.delete(oldest);
    }
    return ledger;
  }
}
