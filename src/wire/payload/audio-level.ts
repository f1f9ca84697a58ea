import { ExtensionReader } from '../extensions.ts';
import type { RtpPacket } from '../rtp.ts';

export const UNKNOWN_LEVEL = -1;

/** How many samples of a G.711 packet are read. This is enough to tell speech from silence. */
const SAMPLES = 16;
/** The step between neighbouring G.711 codes. The amplitude doubles (6 dB) every sixteen codes. */
const DB_PER_CODE = 6 / 16;
/** Speech peaks this far above its mean power. */
const CREST_DB = 6;
/**
 * A correction for the sixteen quietest codes. They are linear, and so quieter than the step above implies.
 */
const LOWEST_SEGMENT_DB = 18;

const extensions = new ExtensionReader();

/**
 * Returns a packet's audio level in dB below overload, from 0 to 127. It is read from the header extension
 * `extensionId` (RFC 6464). Phones do not send that extension, so for G.711 it is estimated from the samples.
 */
export function audioLevelOf(packet: RtpPacket, extensionId: number, codec: string): number {
  if (extensionId !== 0 && extensions.find(packet, extensionId) && extensions.length > 0) {
    return (packet.memory.bytes[extensions.start] as number) & 0x7f;
  }
  if (codec === 'pcmu') return levelOfG711(packet, 0xff);
  return codec === 'pcma' ? levelOfG711(packet, 0x55) : UNKNOWN_LEVEL;
}

function levelOfG711({ memory, payloadStart, payloadEnd }: RtpPacket, inversion: number): number {
  // The step is odd, so that the samples read do not all fall on the zero crossings of a test tone.
  const step = ((payloadEnd - payloadStart) / SAMPLES) | 1;
  let peak = 0;
  for (let at = payloadStart; at < payloadEnd; at += step) {
    peak = Math.max(peak, ((memory.bytes[at] as number) ^ inversion) & 0x7f);
  }
  return Math.round((0x7f - peak) * DB_PER_CODE + CREST_DB + (peak < 16 ? LOWEST_SEGMENT_DB : 0));
}
