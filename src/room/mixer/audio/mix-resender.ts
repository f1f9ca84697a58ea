import { PacketCache } from '../../../leg/repair/cache.ts';
import { type CreditTerms, NackCredit } from '../../../leg/send/nack-credit.ts';
import type { SendStream } from '../../../leg/send/send-stream.ts';
import { extendSequence, type Sequence } from '../../../wire/numbers.ts';
import { NOT_STORED, RtpPacket } from '../../../wire/rtp.ts';
import { RESENDS } from '../../forwarding/metrics.ts';

/** NACKs can add at most half again to the mix. */
const CREDIT: CreditTerms = { perPacket: 0.5, first: 16, most: 64 };

const cached = new RtpPacket();

/** Answers one leg's NACKs for the mix, with the packets as they were first sent. */
export class MixResender {
  private readonly cache: PacketCache;
  private readonly credit = new NackCredit(CREDIT);

  constructor(private readonly sendStream: SendStream) {
    this.cache = new PacketCache(sendStream.section.leg.outbox.store);
  }

  /**
   * Keeps the packet that has just been sent. Listeners share it, but each has its own marker bit and CSRCs.
   */
  keep(packet: RtpPacket, payloadType: number, timestamp: number): void {
    packet.memory.view.setUint8(packet.start + 1, (packet.marker ? 0x80 : 0) | payloadType);
    packet.stored = NOT_STORED;
    this.cache.put(this.sendStream.highest, packet, timestamp);
  }

  answer(sequences: readonly Sequence[]): void {
    const { sendStream, cache, credit } = this;
    const { meter } = sendStream.section.session;
    for (const sequence of sequences) {
      if (credit.available(sendStream.packets) < 1) meter.count(RESENDS, 'limited');
      else if (!cache.find(extendSequence(sequence, sendStream.highest), cached))
        meter.count(RESENDS, 'missing');
      else {
        sendStream.writeRtp(cached, cached.payloadType, sequence, cache.note | 0);
        sendStream.sendRtp(true);
        credit.spend(1, true);
        meter.count(RESENDS, 'resent');
      }
    }
  }
}
