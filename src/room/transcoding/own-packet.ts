import type { EncodedAudio } from '../../audio/encoder.ts';
import { type Datagram, MAX_DATAGRAM, Memory, NOT_ECT } from '../../wire/datagram.ts';
import { ExtensionWriter } from '../../wire/extensions.ts';
import { RTP_HEADER, RtpPacket } from '../../wire/rtp.ts';

/**
 * The extension id of the contributors' levels in a packet from `ownPacket`. The send stream maps it to the
 * leg's id.
 */
export const LEVELS_ID = 1;

const memory = new Memory(Buffer.alloc(MAX_DATAGRAM));
const datagram: Datagram = { memory, start: 0, end: 0, ecn: NOT_ECT, arrival: 0 };
const packet = new RtpPacket();
const extensions = new ExtensionWriter();

/**
 * Wraps a payload that Weir encoded in an RTP packet, which is valid until the next call. It has room for
 * each contributor's CSRC, and holds their levels (RFC 6465 §3). The send stream writes the other fields.
 */
export function ownPacket(payload: EncodedAudio, contributors = 0, levels?: Uint8Array): RtpPacket {
  const start = RTP_HEADER + 4 * contributors;
  extensions.begin(memory, start, false);
  if (levels && contributors > 0) {
    const at = extensions.reserve(LEVELS_ID, contributors);
    for (let index = 0; index < contributors; index++) memory.bytes[at + index] = levels[index] as number;
  }
  const end = extensions.end();
  memory.bytes[0] = 0x80 | (end > start ? 0x10 : 0) | contributors;
  memory.bytes[1] = payload.marker ? 0x80 : 0;
  memory.view.setUint32(4, payload.timestamp);
  datagram.end = memory.put(end, payload.memory, 0, payload.length);
  packet.read(datagram);
  return packet;
}
