import type { Checkpoint } from '../../base/checkpoint.ts';
import type { Drops } from '../../base/drops.ts';
import { extendSequence, type Sequence, type Ssrc } from '../../wire/numbers.ts';
import { DROP } from '../drops.ts';
import type { Cipher } from './cipher.ts';
import { MAX_SSRCS_PER_KEY, type OutLedger, Reservation } from './ledger.ts';

/** RFC 3711 §9.2. */
const RTP_INDICES = 2 ** 48;
const RTCP_INDICES = 2 ** 31;

/**
 * Gives outgoing packets their indices under one master key. An index used twice would reveal both packets
 * (RFC 3711 §9.1), so a packet that cannot have a fresh one is counted and gets -1.
 */
export class SrtpSender {
  /**
   * Set when the index just given is not yet reserved in storage. Its packet must wait until this reservation
   * is granted.
   */
  awaited: Reservation | undefined;
  /** These are `cipher.rtp` and `ledger.rtp`, kept here so that a packet touches fewer objects. */
  readonly rtpContext: number;
  private readonly reservations: Map<number, Reservation>;

  constructor(
    readonly cipher: Cipher,
    private readonly ledger: OutLedger,
    private readonly drops: Drops,
    private readonly checkpoint: Checkpoint,
  ) {
    this.rtpContext = cipher.rtp;
    this.reservations = ledger.rtp;
  }

  rtpIndex(ssrc: Ssrc, sequence: Sequence, identical: boolean): number {
    const { reservations: rtp } = this;
    let used = rtp.get(ssrc | 0);
    const index = used ? extendSequence(sequence, used.highest) : sequence;
    if (!used) {
      if (rtp.size >= MAX_SSRCS_PER_KEY) {
        this.drops.count(DROP['srtp-too-many-ssrcs']);
        return -1;
      }
      used = new Reservation();
      rtp.set(ssrc | 0, used);
    }
    if (index <= used.spent || index >= RTP_INDICES || (!identical && used.has(index))) return this.refuse();
    return this.spend(used, index);
  }

  rtcpIndex(): number {
    const { rtcp } = this.ledger;
    return rtcp.highest + 1 < RTCP_INDICES ? this.spend(rtcp, rtcp.highest + 1) : this.refuse();
  }

  lastSequence(ssrc: Ssrc): Sequence | undefined {
    const used = this.ledger.rtp.get(ssrc | 0);
    return used && used.highest & 0xffff;
  }

  private spend(reservation: Reservation, index: number): number {
    reservation.add(index);
    if (index > reservation.renewAfter) this.checkpoint.touch();
    this.awaited = index > reservation.granted ? reservation : undefined;
    return index;
  }

  private refuse(): number {
    this.drops.count(DROP['srtp-index-used']);
    return -1;
  }
}
