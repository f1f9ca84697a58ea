import { type Datagram, MAX_DATAGRAM, Memory, NOT_ECT } from '../../wire/datagram.ts';
import { extendSequence } from '../../wire/numbers.ts';
import { RedBlocks } from '../../wire/red.ts';
import { RTP_HEADER, RtpPacket } from '../../wire/rtp.ts';
import type { ReceiveStream } from '../receive/receive-stream.ts';
import { Recovery } from './recovery.ts';

/**
 * Takes RED (RFC 2198) off incoming audio, so that rooms see only the codec's own packets. `unwrap` turns a
 * packet into its primary block, and `recover` then makes packets of the redundant blocks that the stream
 * lacks.
 */
export class RedDecoder {
  private readonly blocks = new RedBlocks();
  /** The redundant blocks of the last packet, which `unwrap` overwrites where it lies. */
  private readonly redundancy = new Memory(Buffer.alloc(MAX_DATAGRAM));
  private readonly recovered = new RtpPacket();
  private readonly datagram: Datagram = {
    memory: new Memory(Buffer.alloc(MAX_DATAGRAM)),
    start: 0,
    end: 0,
    ecn: NOT_ECT,
    arrival: 0,
  };

  /** Returns false if the packet is malformed. `primaryType` is the payload type that RED's blocks have. */
  unwrap(packet: RtpPacket, primaryType: number): boolean {
    const { blocks } = this;
    // Chromium probes the path with padding alone, under RED's payload type. Dropped, it would look like a loss.
    if (packet.payloadLength === 0 && packet.end > packet.payloadEnd) {
      blocks.count = 0;
      packet.memory.view.setUint8(packet.start + 1, primaryType);
      return packet.read(packet);
    }
    if (!blocks.read(packet)) return false;
    const { memory, start, payloadStart } = packet;
    const primary = blocks.count - 1;
    const skipped = blocks.starts[primary] as number;
    this.redundancy.put(0, memory, payloadStart, payloadStart + skipped);
    memory.bytes.copyWithin(start + skipped, start, payloadStart);
    packet.start += skipped;
    memory.view.setUint8(
      packet.start + 1,
      (packet.marker ? 0x80 : 0) | (blocks.payloadTypes[primary] as number),
    );
    return packet.read(packet);
  }

  /** RED has no sequence numbers. Like browsers' own, its blocks are taken to be the packets just before. */
  recover(stream: ReceiveStream, { sequence, timestamp, arrival }: RtpPacket): void {
    const { blocks, datagram, recovered } = this;
    const { reception, section } = stream;
    const primary = blocks.count - 1;
    for (let index = 0; index < primary; index++) {
      const wanted = extendSequence(sequence - primary + index, reception.highest);
      const format = section.formats[blocks.payloadTypes[index] as number];
      const from = blocks.starts[index] as number;
      const to = blocks.starts[index + 1] as number;
      if (wanted < reception.first || reception.has(wanted) || format !== stream.format || from === to)
        continue;
      const { view } = datagram.memory;
      view.setInt32(0, 0x8000_0000 | (format.payloadType << 16) | (wanted & 0xffff));
      view.setInt32(4, timestamp - (blocks.offsets[index] as number));
      view.setInt32(8, stream.signedSsrc);
      datagram.end = datagram.memory.put(RTP_HEADER, this.redundancy, from, to);
      datagram.arrival = arrival;
      stream.recovery ??= new Recovery(stream);
      if (recovered.read(datagram)) stream.receiveRetransmission(recovered, format);
    }
  }
}
