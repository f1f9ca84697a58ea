export interface CreditTerms {
  /** How much of a retransmission each packet sent earns. */
  readonly perPacket: number;
  readonly first: number;
  readonly most: number;
}

/** Limits the retransmissions that a receiver can ask for to a share of what it has been sent. */
export class NackCredit {
  private credit: number;
  private creditedPackets = 0;

  constructor(private readonly terms: CreditTerms) {
    this.credit = terms.first;
  }

  /** How many packets may be asked for, now that the stream has sent `packets` in all. */
  available(packets: number): number {
    const { perPacket, most } = this.terms;
    this.credit = Math.min(most, this.credit + perPacket * (packets - this.creditedPackets));
    this.creditedPackets = packets;
    return this.credit;
  }

  /**
   * Pays for `count` retransmissions. Those sent `inStream` raise the stream's count, and must earn nothing
   * by that.
   */
  spend(count: number, inStream: boolean): void {
    this.credit -= count * (inStream ? 1 + this.terms.perPacket : 1);
  }
}
