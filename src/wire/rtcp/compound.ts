import { readApp, writeApp } from './app.ts';
import { readBye, writeBye } from './bye.ts';
import { removeUnmeasuredCounts } from './discard.ts';
import { readFeedback, writeFeedback } from './feedback.ts';
import type { RtcpPacket } from './packets.ts';
import { ParseState, Reader } from './reader.ts';
import { readReceiverReport, readSenderReport, reportSize, writeReport } from './report.ts';
import { descriptionSize, readSourceDescription, writeSourceDescription } from './sdes.ts';
import { MAX_COUNT, PACKET_TYPE, Writer } from './writer.ts';
import { readExtendedReport, writeExtendedReport } from './xr.ts';

const HEADER = 4;
const PADDED = 0x20;

export interface ParsedRtcp {
  packets: RtcpPacket[];
  /** How many packets and XR blocks were skipped as malformed. */
  malformed: number;
}

/**
 * Reads a compound or reduced-size (RFC 5506) datagram into values that do not alias `bytes`.
 * Undefined if a version, length or padding count is wrong, since then no boundary can be trusted.
 */
export function parseRtcp(bytes: Buffer): ParsedRtcp | undefined {
  const state = new ParseState();
  const packets: RtcpPacket[] = [];
  let at = 0;
  do {
    if (at + HEADER > bytes.length) return undefined;
    const first = bytes[at] as number;
    const packetType = bytes[at + 1] as number;
    const start = at + HEADER;
    at = start + 4 * (((bytes[at + 2] as number) << 8) | (bytes[at + 3] as number));
    if (first >> 6 !== 2 || at > bytes.length) return undefined;

    // RFC 3550 pads only the last packet, but libwebrtc pads transport-cc wherever it stands.
    const padding = first & PADDED ? bytes.readUInt8(at - 1) : 0;
    if (first & PADDED && (padding === 0 || padding > at - start)) return undefined;

    const body = new Reader(bytes, start, at - padding, state);
    const packet = state.attempt(() => readPacket(body, packetType, first & MAX_COUNT));
    if (packet) packets.push(packet);
  } while (at < bytes.length);

  const extended = packets.filter((packet) => packet.type === 'xr');
  const unmeasured = extended.length > 0 ? removeUnmeasuredCounts(extended) : 0;
  return { packets, malformed: state.malformed + unmeasured };
}

/**
 * Writes `packets` in the order given. More than 31 report blocks, chunks or BYE SSRCs spill into
 * further packets, and feedback that needs an entry and has none is left out.
 */
export function writeRtcp(packets: readonly RtcpPacket[]): Buffer {
  const bytes = Buffer.allocUnsafe(sizeOf(packets));
  const out = new Writer(bytes);
  for (const packet of packets) writePacket(out, packet);
  // A byte left unwritten would give away what the memory held before.
  if (out.length !== bytes.length)
    throw new Error(`RTCP measured at ${bytes.length} bytes took ${out.length}`);
  return bytes;
}

/** Wraps one encoded packet, so that it can be written into a compound as it is. */
export function opaquePacket(bytes: Buffer): RtcpPacket {
  const count = (bytes[0] as number) & MAX_COUNT;
  return { type: 'opaque', packetType: bytes[1] as number, count, body: bytes.subarray(HEADER) };
}

export function sizeOf(packets: readonly RtcpPacket[]): number {
  return packets.reduce((size, packet) => size + rtcpSize(packet), 0);
}

/** How many bytes {@link writeRtcp} makes of `packet`. */
export function rtcpSize(packet: RtcpPacket): number {
  // These are in every compound, and measured several times while it is filled.
  if (packet.type === 'sr' || packet.type === 'rr') return reportSize(packet);
  if (packet.type === 'sdes') return descriptionSize(packet);
  const out = new Writer();
  writePacket(out, packet);
  return out.length;
}

function readPacket(body: Reader, packetType: number, count: number): RtcpPacket {
  switch (packetType) {
    case PACKET_TYPE.sr:
      return readSenderReport(body, count);
    case PACKET_TYPE.rr:
      return readReceiverReport(body, count);
    case PACKET_TYPE.sdes:
      return readSourceDescription(body, count);
    case PACKET_TYPE.bye:
      return readBye(body, count);
    case PACKET_TYPE.app:
      return readApp(body, count);
    case PACKET_TYPE.transportFeedback:
    case PACKET_TYPE.payloadFeedback:
      return readFeedback(body, packetType, count);
    case PACKET_TYPE.xr:
      return readExtendedReport(body);
    default:
      return { type: 'opaque', packetType, count, body: body.bytes() };
  }
}

function writePacket(out: Writer, packet: RtcpPacket): void {
  switch (packet.type) {
    case 'sr':
    case 'rr':
      writeReport(out, packet);
      break;
    case 'sdes':
      writeSourceDescription(out, packet);
      break;
    case 'bye':
      writeBye(out, packet);
      break;
    case 'app':
      writeApp(out, packet);
      break;
    case 'xr':
      writeExtendedReport(out, packet);
      break;
    case 'opaque':
      out.packet(packet.packetType, packet.count, () => out.bytes(packet.body));
      break;
    default:
      writeFeedback(out, packet);
  }
}
