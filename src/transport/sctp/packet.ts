/**
 * The largest SCTP packet: what DTLS leaves of a 1200-byte datagram (RFC 8831 §5), rounded down to whole
 * words.
 */
export const MTU = 1160;
export const COMMON_HEADER = 12;
const CHECKSUM_AT = 8;
const TLV_HEADER = 4;

/** A chunk, a parameter or an error cause (RFC 9260 §3.2). A chunk's `tag` is its type, then its flags. */
export interface Tlv {
  tag: number;
  value: Buffer;
}

export interface Packet {
  sourcePort: number;
  destinationPort: number;
  verificationTag: number;
  chunks: Tlv[];
}

const CASTAGNOLI = Int32Array.from({ length: 256 }, (_, byte) => {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? 0x82f6_3b78 ^ (crc >>> 1) : crc >>> 1;
  return crc;
});

/** The CRC32c of a packet, with its checksum field taken as zero (RFC 9260 appendix A). */
export function checksum(packet: Buffer): number {
  let crc = -1;
  for (let at = 0; at < packet.length; at++) {
    const byte = at >= CHECKSUM_AT && at < COMMON_HEADER ? 0 : (packet[at] as number);
    crc = (CASTAGNOLI[(crc ^ byte) & 0xff] as number) ^ (crc >>> 8);
  }
  return ~crc >>> 0;
}

/** The bytes that a value takes, with its header and padding. */
export function tlvSize(valueLength: number): number {
  return (TLV_HEADER + valueLength + 3) & ~3;
}

/**
 * Splits bytes into TLVs, whose values are views of `bytes`. Returns undefined if the lengths do not add up.
 */
export function readTlvs(bytes: Buffer): Tlv[] | undefined {
  const tlvs: Tlv[] = [];
  for (let at = 0; at < bytes.length; ) {
    const length = at + TLV_HEADER <= bytes.length ? bytes.readUInt16BE(at + 2) : 0;
    if (length < TLV_HEADER || at + length > bytes.length) return undefined;
    tlvs.push({ tag: bytes.readUInt16BE(at), value: bytes.subarray(at + TLV_HEADER, at + length) });
    at += tlvSize(length - TLV_HEADER);
  }
  return tlvs;
}

/**
 * Writes TLVs as a chunk's value, after `lead` zero bytes for its fixed fields. The last TLV's padding is
 * left out.
 */
export function writeTlvs(tlvs: readonly Tlv[], lead = 0): Buffer {
  const { bytes, end } = layOut(tlvs, lead);
  return bytes.subarray(0, end);
}

function layOut(tlvs: readonly Tlv[], lead: number): { bytes: Buffer; end: number } {
  const size = tlvs.reduce((sum, { value }) => sum + tlvSize(value.length), lead);
  const bytes = Buffer.allocUnsafe(size).fill(0);
  let at = lead;
  let end = lead;
  for (const { tag, value } of tlvs) {
    bytes.writeUInt16BE(tag, at);
    bytes.writeUInt16BE(TLV_HEADER + value.length, at + 2);
    bytes.set(value, at + TLV_HEADER);
    end = at + TLV_HEADER + value.length;
    at += tlvSize(value.length);
  }
  return { bytes, end };
}

export function readPacket(bytes: Buffer): Packet | undefined {
  if (bytes.length <= COMMON_HEADER || bytes.readUInt32LE(CHECKSUM_AT) !== checksum(bytes)) return undefined;
  const chunks = readTlvs(bytes.subarray(COMMON_HEADER));
  return (
    chunks && {
      sourcePort: bytes.readUInt16BE(0),
      destinationPort: bytes.readUInt16BE(2),
      verificationTag: bytes.readUInt32BE(4),
      chunks,
    }
  );
}

export function writePacket({ sourcePort, destinationPort, verificationTag, chunks }: Packet): Buffer {
  const { bytes } = layOut(chunks, COMMON_HEADER);
  bytes.writeUInt16BE(sourcePort, 0);
  bytes.writeUInt16BE(destinationPort, 2);
  bytes.writeUInt32BE(verificationTag, 4);
  bytes.writeUInt32LE(checksum(bytes), CHECKSUM_AT);
  return bytes;
}

/** Bundles chunks into as few packets as their order allows (RFC 9260 §6.10). */
export class Bundler {
  private chunks: Tlv[] = [];
  private size = COMMON_HEADER;

  constructor(private readonly send: (chunks: Tlv[]) => void) {}

  add(chunk: Tlv): void {
    const size = tlvSize(chunk.value.length);
    if (this.size + size > MTU) this.flush();
    this.chunks.push(chunk);
    this.size += size;
  }

  flush(): void {
    const { chunks } = this;
    this.chunks = [];
    this.size = COMMON_HEADER;
    if (chunks.length > 0) this.send(chunks);
  }
}
