import { timestampDistance } from '../../wire/numbers.ts';
import { END_OF_EVENT, EVENT_BYTES, LONGEST_SEGMENT } from '../../wire/payload/telephone-event.ts';
import type { RtpPacket } from '../../wire/rtp.ts';

/**
 * Reports of one key press come at most 50 ms apart, and two presses start at least 80 ms apart (RFC 4733
 * §2.6).
 */
const SAME_PRESS_MS = 60;

/**
 * Gives all the telephone-event packets of one key press one timestamp, and each press its own (RFC 4733
 * §2.5.1.2). Receivers tell digits apart by timestamp alone. Some relays advance it with every packet, which
 * turns one press into many digits, and some reuse it, which loses digits. A correct stream is left
 * unchanged.
 */
export class DtmfTimestamps {
  // The latest key press. `first` and `last` are the timestamps with which its packets arrived.
  private code = -1;
  private first = 0;
  private last = 0;
  private lastSequence = 0;
  /** The duration in its last packet as that arrived, and the duration so far. */
  private reported = 0;
  private duration = 0;
  private ended = false;
  /** The timestamp that it is given. */
  private start = 0;

  /** Corrects a telephone-event packet in place. `isNewest` is false for a late packet or a duplicate. */
  correct(packet: RtpPacket, clockRate: number, isNewest: boolean): void {
    if (packet.payloadLength !== EVENT_BYTES) return;
    const { view } = packet.memory;
    const code = view.getUint8(packet.payloadStart);
    const isEnd = (view.getUint8(packet.payloadStart + 1) & END_OF_EVENT) !== 0;
    const reported = view.getUint16(packet.payloadStart + 2);
    const timestamp = packet.timestamp | 0;
    const offset = timestampDistance(timestamp, this.first);
    if (!isNewest) {
      if (code === this.code && offset >= 0 && timestampDistance(timestamp, this.last) <= 0)
        this.restamp(packet);
      return;
    }

    if (code === this.code && this.continues(packet, isEnd, reported, clockRate)) {
      // A relay that advances the timestamp may report each packet's own duration, in place of the total.
      const isPiece = !this.ended && offset > 0 && reported <= this.reported;
      const total = isPiece && offset <= this.duration ? offset + reported : reported;
      this.duration = Math.min(Math.max(this.duration, total), LONGEST_SEGMENT);
      if (offset !== 0) view.setUint16(packet.payloadStart + 2, this.duration);
      if (offset !== 0) setMarker(packet, false);
      this.ended ||= isEnd;
    } else {
      const isReused = this.code >= 0 && offset === 0;
      this.start = isReused ? (this.start + Math.max(this.duration, 1)) | 0 : timestamp;
      this.code = code;
      this.first = timestamp;
      this.duration = reported;
      this.ended = isEnd;
    }
    this.last = timestamp;
    this.lastSequence = packet.sequence;
    this.reported = reported;
    this.restamp(packet);
  }

  /** Whether a packet with the latest press's event code belongs to that press. */
  private continues(packet: RtpPacket, isEnd: boolean, reported: number, clockRate: number): boolean {
    const step = timestampDistance(packet.timestamp, this.last);
    if (step === 0) return !(this.ended && packet.marker && !isEnd);
    if (this.ended ? !isEnd : step === LONGEST_SEGMENT) return false;
    if (Math.abs(step) <= (SAME_PRESS_MS * clockRate) / 1000) return true;
    if (this.ended || packet.marker || reported <= this.reported) return false;
    // The duration goes on growing, with no packet lost or within the time that it covers.
    const isNext = packet.sequence === ((this.lastSequence + 1) & 0xffff);
    return isNext || (step > 0 && timestampDistance(packet.timestamp, this.first) <= reported);
  }

  private restamp(packet: RtpPacket): void {
    if ((packet.timestamp | 0) === this.start) return;
    packet.timestamp = this.start >>> 0;
    packet.memory.view.setInt32(packet.start + 4, this.start);
  }
}

function setMarker(packet: RtpPacket, marker: boolean): void {
  packet.marker = marker;
  packet.memory.view.setUint8(packet.start + 1, (marker ? 0x80 : 0) | packet.payloadType);
}
