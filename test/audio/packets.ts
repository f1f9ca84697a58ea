import { Memory } from '../../src/wire/datagram.ts';
import { RtpPacket } from '../../src/wire/rtp.ts';

export const PCMU = { codec: 'pcmu', clockRate: 8000, channels: 1 };
export const PCMA = { codec: 'pcma', clockRate: 8000, channels: 1 };
export const OPUS = { codec: 'opus', clockRate: 48000, channels: 2 };
export const DTMF = { codec: 'telephone-event', clockRate: 8000, channels: 1 };
export const NOISE = { codec: 'cn', clockRate: 8000, channels: 1 };

/** A parsed RTP packet that lies at an odd offset of its memory. */
export function audioPacket({ payload, sequence = 0, timestamp = 0, payloadType = 0, ...more }) {
  const { marker = false, ecn = 0, arrival = 0, csrcs = [], extension } = more;
  const header = Buffer.alloc(12 + 4 * csrcs.length);
  header[0] = 0x80 | (extension ? 0x10 : 0) | csrcs.length;
  header[1] = (marker ? 0x80 : 0) | payloadType;
  header.writeUInt16BE(sequence & 0xffff, 2);
  header.writeUInt32BE(timestamp >>> 0, 4);
  for (const [index, csrc] of csrcs.entries()) header.writeUInt32BE(csrc, 12 + 4 * index);
  const block = extension ? [0xbe, 0xde, 0, extension.length / 4, ...extension] : [];
  const bytes = Buffer.concat([Buffer.alloc(7), header, Buffer.from(block), Buffer.from(payload)]);
  const packet = new RtpPacket();
  if (!packet.read({ memory: new Memory(bytes), start: 7, end: bytes.length, ecn, arrival })) {
    throw new Error('not RTP');
  }
  return packet;
}

export function payloadOf(packet) {
  return Buffer.from(packet.memory.bytes.subarray(packet.payloadStart, packet.payloadEnd));
}
