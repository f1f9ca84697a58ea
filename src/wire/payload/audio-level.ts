import { ExtensionReader } from '../extensions.ts';
import type { RtpPacket } from '../rtp.ts';

export const UNKNOWN_LEVEL = -1;

/** Samples looked at: enough to tell speech from silence. */
const SAMPLES = 16;
/** G.711 is close to logarithmic: sixteen codes to a doubling. */
const DB_PER_CODE = 6 / 16;
/** Speech peaks this far above its mean power. */
const CREST_DB = 6;
/** The lowest segment is linear, and so reaches further down. */
const LOWEST_SEGMENT_DB = 18;

const extensions = new ExtensionReader();

/**
 * A packet's level in dB below overload, from 0 to 127: as its sender states it under `extensionId`
 * (RFC 6464), or else estimated from G.711 samples, as phones state none.
 */
export function audioLevelOf(packet: RtpPacket, extensionId: number, codec: string): number {
  if (extensionId !== 0 && extensions.find(packet, extensionId) && extensions.length > 0) {
    return (packet.memory.bytes[extensions.start] as number) & 0x7f;
  }
  if (codec === 'pcmu') return levelOfG711(packet, 0xff);
  return codec === 'pcma' ? levelOfG711(packet, 0x55) : UNKNOWN_LEVEL;
}

function levelOfG711({ memory, payloadStart, payloadEnd }: RtpPacket, inversion: number): number {
  // Odd, so that it does not keep meeting a test tone at its zero crossings.
  const step = ((payloadEnd - payloadStart) / SAMPLES) | 1;
  let peak = 0;
  for (let at = payloadStart; at < payloadEnd; at += step) {
    peak = Math.max(peak, ((memory.bytes[at] as number) ^ inversion) & 0x7f);
  }
  return Math.round((0x7f - peak) * DB_PER_CODE + CREST_DB + (peak < 16 ? LOWEST_SEGMENT_DB : 0));
}
