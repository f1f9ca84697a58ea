/** Puts packets back in order of sequence number, by holding each for a time. */
export class ReorderBuffer<Packet extends { sequence: number; arrival: number }> {
  private packets: Packet[] = [];
  private released = Number.NEGATIVE_INFINITY;

  /** The next packet to be released. */
  get first(): Packet | undefined {
    return this.packets[0];
  }

  get highest(): number {
    return this.packets.at(-1)?.sequence ?? this.released;
  }

  /** When the earliest packet arrived that follows a missing one. A stream's first packet may follow one. */
  get gapSince(): number {
    const gap = this.packets.findIndex(({ sequence }, index) => sequence !== this.released + 1 + index);
    const waiting = gap < 0 ? [] : this.packets.slice(gap);
    return waiting.reduce((earliest, { arrival }) => Math.min(earliest, arrival), Number.POSITIVE_INFINITY);
  }

  /** Ignores a duplicate, and a packet that comes after its successors were released. */
  add(packet: Packet): void {
    if (packet.sequence <= this.released) return;
    const before = this.packets.findLastIndex(({ sequence }) => sequence <= packet.sequence);
    if (this.packets[before]?.sequence !== packet.sequence) this.packets.splice(before + 1, 0, packet);
  }

  /** Removes the packets that arrived by `time`, and any with lower numbers that came later. */
  release(time: number): Packet[] {
    const due = this.packets.splice(0, this.packets.findLastIndex(({ arrival }) => arrival <= time) + 1);
    this.released = due.at(-1)?.sequence ?? this.released;
    return due;
  }
}
