import type { RtpPacket } from '../rtp.ts';
import { readAv1 } from './av1.ts';
import { readH264 } from './h264.ts';
import { readH265 } from './h265.ts';
import type { VideoHeader, VideoReader } from './video-header.ts';
import { readVp8 } from './vp8.ts';
import { readVp9 } from './vp9.ts';

const READERS = new Map<string, VideoReader>([
  ['vp8', readVp8],
  ['vp9', readVp9],
  ['h264', readH264],
  ['h265', readH265],
  ['av1', readAv1],
]);

/** Fills `header` from the packet's payload. For a codec that has no reader, the header is left clear. */
export function readVideoHeader(header: VideoHeader, codec: string, packet: RtpPacket): void {
  header.clear();
  if (packet.payloadLength === 0) return;
  READERS.get(codec)?.(header, packet.memory.bytes, packet.payloadStart, packet.payloadEnd);
}
