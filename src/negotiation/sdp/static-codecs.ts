import type { Codec } from './model.ts';

function codec(payloadType: number, name: string, clockRate: number, channels = 1): Codec {
  return { payloadType, name, clockRate, channels };
}

/** The payload types that need no `a=rtpmap` (RFC 3551 §6). */
export const STATIC_CODECS: readonly Codec[] = [
  codec(0, 'PCMU', 8000),
  codec(3, 'GSM', 8000),
  codec(4, 'G723', 8000),
  codec(5, 'DVI4', 8000),
  codec(6, 'DVI4', 16000),
  codec(7, 'LPC', 8000),
  codec(8, 'PCMA', 8000),
  codec(9, 'G722', 8000),
  codec(10, 'L16', 44100, 2),
  codec(11, 'L16', 44100),
  codec(12, 'QCELP', 8000),
  codec(13, 'CN', 8000),
  codec(14, 'MPA', 90000),
  codec(15, 'G728', 8000),
  codec(16, 'DVI4', 11025),
  codec(17, 'DVI4', 22050),
  codec(18, 'G729', 8000),
  codec(25, 'CelB', 90000),
  codec(26, 'JPEG', 90000),
  codec(28, 'nv', 90000),
  codec(31, 'H261', 90000),
  codec(32, 'MPV', 90000),
  codec(33, 'MP2T', 90000),
  codec(34, 'H263', 90000),
];

export const FIRST_STATIC_VIDEO = 25;
