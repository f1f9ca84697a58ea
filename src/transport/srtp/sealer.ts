import type { Drops } from '../../base/drops.ts';
import { extendSequence, type Sequence, type Ssrc } from '../../wire/numbers.ts';
import { DROP } from '../drops.ts';
import type { Cipher } from './cipher.ts';
import { type Ledger, MAX_SSRCS_PER_KEY } from './ledger.ts';
import { IndexWindow } from './window.ts';

/** RFC 3711 §9.2. */
const RTP_INDICES = 2 ** 48;
const RTCP_INDICES = 2 ** 31;

/**
 * Gives outgoing packets their indices under one master key. An index used twice would reveal both packets
 * (RFC 3711 §9.1), so a packet that cannot have a fresh one is counted and gets -1.
 */
export class Sealer {
  constructor(
    readonly cipher: Cipher,
    private readonly ledger: Ledger,
    private readonly drops: Drops,
  ) {}

  rtpIndex(ssrc: Ssrc, sequence: Sequence, identical: boolean): number {
    const { rtp } = this.ledger;
    let window = rtp.get(ssrc | 0);
    const index = window ? extendSequence(sequence, window.highest) : sequence;
    if (!window) {
      if (rtp.size >= MAX_SSRCS_PER_KEY) {
        this.drops.count(DROP['srtp-too-many-ssrcs']);
        return -1;
      }
      window = new IndexWindow();
      rtp.set(ssrc | 0, window);
    }
    if (index < 0 || index >= RTP_INDICES || (!identical && window.has(index))) return this.refuse();
    window.add(index);
    return index;
  }

  rtcpIndex(): number {
    return this.ledger.nextRtcpIndex < RTCP_INDICES ? this.ledger.nextRtcpIndex++ : this.refuse();
  }

  lastSequence(ssrc: Ssrc): Sequence | undefined {
    const window = this.ledger.rtp.get(ssrc | 0);
    return window && window.highest & 0xffff;
  }

  private refuse(): number {
    this.drops.count(DROP['srtp-index-used']);
    return -1;
  }
}
