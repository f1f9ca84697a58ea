import type { VideoHeader } from './video-header.ts';

const CONTINUES_OBU = 0x80;
const NEW_SEQUENCE = 0x08;

/**
 * Reads from the aggregation header whether the packet starts a key frame (RTP Payload Format for AV1,
 * §4.4).
 */
export function readAv1(header: VideoHeader, bytes: Uint8Array, start: number, end: number): void {
  header.key =
    end - start > 1 && ((bytes[start] as number) & (CONTINUES_OBU | NEW_SEQUENCE)) === NEW_SEQUENCE;
}
