import { timestampDistance } from '../../wire/numbers.ts';
import { END_OF_EVENT, EVENT_BYTES, LONGEST_SEGMENT } from '../../wire/payload/telephone-event.ts';
import type { RtpPacket } from '../../wire/rtp.ts';

/**
 * Converts DTMF for a leg whose telephone-event has another clock rate than the sender's, as when a browser
 * sends 48 kHz to a phone that takes 8 kHz. The duration is scaled (RFC 4733 §2.3.5). The timestamp stays on
 * the audio's clock, which the two share.
 */
export class DtmfRetimer {
  // The latest event: its first timestamp, that of its present segment, and the ticks in earlier segments.
  private start = 0;
  private segment = 0;
  private earlierTicks = 0;
  /** Its code while it is still going on, or -1. */
  private openCode = -1;

  /** Edits the copy of `source` whose header is at `header` and whose payload is at `payload`. */
  convert(source: RtpPacket, ratio: number, view: DataView, header: number, payload: number): void {
    if (source.payloadLength < EVENT_BYTES) return;
    const code = view.getUint8(payload);
    const step = timestampDistance(source.timestamp, this.segment);
    // The sender's segments (§2.5.1.3) would not be full at the new rate, and would be taken for new digits.
    if (code === this.openCode && step === LONGEST_SEGMENT) this.earlierTicks += LONGEST_SEGMENT;
    else if (step !== 0) {
      this.start = view.getInt32(header + 4);
      this.earlierTicks = 0;
    }
    this.segment = source.timestamp | 0;
    this.openCode = view.getUint8(payload + 1) & END_OF_EVENT ? -1 : code;
    if (this.earlierTicks > 0) view.setInt32(header + 4, this.start);
    const ticks = Math.round((this.earlierTicks + view.getUint16(payload + 2)) * ratio);
    view.setUint16(payload + 2, Math.min(ticks, LONGEST_SEGMENT));
  }
}
