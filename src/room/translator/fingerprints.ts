import type { ExtendedSequence } from '../../wire/numbers.ts';
import type { RtpPacket } from '../../wire/rtp.ts';

const REMEMBERED = 1024;

/**
 * Short hashes of a stream's latest packets. They distinguish a loop from another sender that chose the same
 * SSRC.
 */
export class Fingerprints {
  private readonly prints = new Uint16Array(REMEMBERED);

  note(packet: RtpPacket, sequence: ExtendedSequence): void {
    this.prints[sequence & (REMEMBERED - 1)] = fingerprint(packet, packet.timestamp);
  }

  /** `timestamp` is the packet's, without any shift that Weir gave it. */
  matches(packet: RtpPacket, sequence: ExtendedSequence, timestamp: number): boolean {
    return this.prints[sequence & (REMEMBERED - 1)] === fingerprint(packet, timestamp);
  }
}

/** Hashes only fields that forwarding leaves alone. The result is never zero, which marks an empty entry. */
function fingerprint({ memory, payloadStart, payloadEnd }: RtpPacket, timestamp: number): number {
  let hash = Math.imul(timestamp ^ (payloadEnd - payloadStart), 0x9e37_79b1);
  if (payloadEnd - payloadStart >= 4) {
    hash = Math.imul(hash ^ memory.view.getInt32(payloadStart), 0x9e37_79b1);
    hash = Math.imul(hash ^ memory.view.getInt32(payloadEnd - 4), 0x9e37_79b1);
  }
  return hash >>> 16 || 1;
}
