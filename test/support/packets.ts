import { type Datagram, type Ecn, Memory, NOT_ECT } from '../../src/wire/datagram.ts';
import { RtpPacket } from '../../src/wire/rtp.ts';

export interface RtpFields {
  ssrc: number;
  sequence: number;
  timestamp: number;
  payloadType: number;
  marker: boolean;
  csrcs: number[];
  /** Header extension values by id. */
  extensions: Record<number, Buffer>;
  /** When building: the two-byte form even if the one-byte form would do. */
  twoByte: boolean;
  /** Bytes of padding, counting the count. */
  padding: number;
  payload: Buffer;
}

/** Builds an RTP packet. Like `readRtp`, it shares no code with the product. */
export function rtp(fields: Partial<RtpFields> = {}): Buffer {
  const { ssrc = 1, sequence = 0, timestamp = 0, payloadType = 0, marker = false } = fields;
  const { csrcs = [], extensions = {}, twoByte = false, padding = 0, payload = Buffer.alloc(0) } = fields;
  const block = extensionBlock(extensions, twoByte);
  const header = Buffer.alloc(12 + 4 * csrcs.length);
  header[0] = 0x80 | (padding ? 0x20 : 0) | (block.length ? 0x10 : 0) | csrcs.length;
  header[1] = (marker ? 0x80 : 0) | payloadType;
  header.writeUInt16BE(sequence & 0xffff, 2);
  for (const [index, word] of [timestamp, ssrc, ...csrcs].entries())
    header.writeUInt32BE(word >>> 0, 4 + 4 * index);
  const trailer = Buffer.alloc(padding);
  if (padding) trailer[padding - 1] = padding;
  return Buffer.concat([header, block, payload, trailer]);
}

function extensionBlock(extensions: Record<number, Buffer>, forceTwoByte: boolean): Buffer {
  const elements = Object.entries(extensions).map(([id, value]) => ({ id: Number(id), value }));
  if (elements.length === 0) return Buffer.alloc(0);
  const twoByte =
    forceTwoByte || elements.some(({ id, value }) => id > 14 || value.length < 1 || value.length > 16);
  const body = elements.flatMap(({ id, value }) =>
    twoByte ? [id, value.length, ...value] : [(id << 4) | (value.length - 1), ...value],
  );
  while (body.length % 4) body.push(0);
  const words = body.length / 4;
  return Buffer.from([...(twoByte ? [0x10, 0x00] : [0xbe, 0xde]), words >> 8, words & 0xff, ...body]);
}

/** Reads an RTP packet into copies, and throws at anything malformed. */
export function readRtp(datagram: Uint8Array): RtpFields {
  const bytes = Buffer.from(datagram);
  if (bytes.length < 12 || bytes[0] >> 6 !== 2) throw new Error(`not RTP: ${bytes.toString('hex')}`);
  const csrcs = Array.from({ length: bytes[0] & 0x0f }, (_, index) => bytes.readUInt32BE(12 + 4 * index));
  let at = 12 + 4 * csrcs.length;
  let profile = 0;
  let block = Buffer.alloc(0);
  if (bytes[0] & 0x10) {
    profile = bytes.readUInt16BE(at);
    const start = at + 4;
    at = start + 4 * bytes.readUInt16BE(at + 2);
    block = bytes.subarray(start, at);
  }
  const padding = bytes[0] & 0x20 ? bytes[bytes.length - 1] : 0;
  if (bytes[0] & 0x20 && padding === 0) throw new Error('RTP padding count is zero');
  if (at + padding > bytes.length) throw new Error('RTP header and padding are longer than the packet');
  const twoByte = profile >> 4 === 0x100;
  return {
    ssrc: bytes.readUInt32BE(8),
    sequence: bytes.readUInt16BE(2),
    timestamp: bytes.readUInt32BE(4),
    payloadType: bytes[1] & 0x7f,
    marker: bytes[1] >= 0x80,
    csrcs,
    extensions: twoByte || profile === 0xbede ? readElements(block, twoByte) : {},
    twoByte,
    padding,
    payload: bytes.subarray(at, bytes.length - padding),
  };
}

function readElements(block: Buffer, twoByte: boolean): Record<number, Buffer> {
  const elements: Record<number, Buffer> = {};
  for (let at = 0; at < block.length; ) {
    const first = block[at++];
    if (first === 0) continue;
    const [id, length] = twoByte ? [first, block.readUInt8(at++)] : [first >> 4, (first & 0x0f) + 1];
    if (at + length > block.length) throw new Error(`RTP header extension ${id} overruns its block`);
    if (id in elements) throw new Error(`RTP header extension ${id} is repeated`);
    elements[id] = block.subarray(at, at + length);
    at += length;
  }
  return elements;
}

/** `bytes` as a received datagram, at an odd offset between other bytes as it would be in an arena. */
export function datagramOf(bytes: Uint8Array, { ecn = NOT_ECT as Ecn, arrival = 0 } = {}): Datagram {
  const margin = Buffer.alloc(7, 0xa5);
  const memory = new Memory(Buffer.concat([margin, bytes, margin]));
  return { memory, start: margin.length, end: margin.length + bytes.length, ecn, arrival };
}

/** The product's view of a well-formed packet. */
export function viewRtp(bytes: Uint8Array, options?: { ecn?: Ecn; arrival?: number }): RtpPacket {
  const packet = new RtpPacket();
  if (!packet.read(datagramOf(bytes, options))) throw new Error('RtpPacket refused the packet');
  return packet;
}

/** Bytes from hexadecimal digits, with any white space between them. */
export function hex(digits: string): Buffer {
  return Buffer.from(digits.replace(/\s/g, ''), 'hex');
}
