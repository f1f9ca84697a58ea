import { dropReasons } from '../../base/drops.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import type { Format } from '../description.ts';
import type { ReceiveStream, StreamSink } from '../receive/receive-stream.ts';

const DROP = dropReasons('orphan-retransmission');

/** The original sequence number, which leads a retransmission's payload. */
const OSN_BYTES = 2;

/** The sink of an RTX stream: turns each packet back into the one that it repairs (RFC 4588 §4). */
export class Unwrapper implements StreamSink {
  readonly endsEcn = true;
  private original: ReceiveStream | undefined;

  constructor(private readonly stream: ReceiveStream) {}

  onRtp(packet: RtpPacket, format: Format): void {
    // A packet without an original sequence number is a bandwidth probe.
    if (packet.payloadLength < OSN_BYTES) return;
    if (!this.original || this.original.member.stream !== this.original)
      this.original = this.stream.findOriginal();
    const { original } = this;
    const repaired = original?.section.formats[Number(format.parameters.apt)];
    if (!original || !repaired) {
      this.stream.session.drops.count(DROP['orphan-retransmission']);
      return;
    }
    const { bytes, view } = packet.memory;
    const sequence = view.getUint16(packet.payloadStart);
    // The header is moved over the original sequence number, as it is shorter than the payload.
    bytes.copyWithin(packet.start + OSN_BYTES, packet.start, packet.payloadStart);
    packet.start += OSN_BYTES;
    view.setUint8(packet.start + 1, (packet.marker ? 0x80 : 0) | repaired.payloadType);
    view.setUint16(packet.start + 2, sequence);
    view.setUint32(packet.start + 8, original.ssrc);
    if (packet.read(packet)) original.receiveRetransmission(packet, repaired);
  }

  onFormat(): void {
    this.original = undefined;
  }
}
