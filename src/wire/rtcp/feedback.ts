import {
  REMB_IDENTIFIER,
  readBitrateLimits,
  readEstimate,
  writeBitrateLimits,
  writeEstimate,
} from './bitrate.ts';
import { readCongestionFeedback, writeCongestionFeedback } from './ccfb.ts';
import { readEcnFeedback, writeEcnFeedback } from './ecn.ts';
import { readFir, writeFir } from './fir.ts';
import { readNack, writeNack } from './nack.ts';
import type { Feedback } from './packets.ts';
import { check, type Reader } from './reader.ts';
import { readTransportFeedback, writeTransportFeedback } from './transport-cc.ts';
import { PACKET_TYPE, type Writer } from './writer.ts';

/** Combines a feedback message's packet type and FMT (RFC 4585 §6.1) into one number to switch on. */
function codeOf(packetType: number, format: number): number {
  return (packetType << 8) | format;
}

const CODE = {
  nack: codeOf(PACKET_TYPE.transportFeedback, 1),
  tmmbr: codeOf(PACKET_TYPE.transportFeedback, 3),
  tmmbn: codeOf(PACKET_TYPE.transportFeedback, 4),
  'sr-request': codeOf(PACKET_TYPE.transportFeedback, 5),
  ecn: codeOf(PACKET_TYPE.transportFeedback, 8),
  'pause-resume': codeOf(PACKET_TYPE.transportFeedback, 9),
  ccfb: codeOf(PACKET_TYPE.transportFeedback, 11),
  'transport-cc': codeOf(PACKET_TYPE.transportFeedback, 15),
  pli: codeOf(PACKET_TYPE.payloadFeedback, 1),
  fir: codeOf(PACKET_TYPE.payloadFeedback, 4),
  remb: codeOf(PACKET_TYPE.payloadFeedback, 15),
};

export function readFeedback(body: Reader, packetType: number, format: number): Feedback {
  const code = codeOf(packetType, format);
  const ssrc = body.u32();
  if (code === CODE.ccfb) return readCongestionFeedback(body, ssrc);
  const media = body.u32();
  if (code === CODE.remb && body.accept(REMB_IDENTIFIER)) return readEstimate(body, ssrc);

  switch (code) {
    case CODE.nack:
      return { type: 'nack', ssrc, media, sequences: readNack(body) };
    case CODE.tmmbr:
      check(body.remaining > 0);
      return { type: 'tmmbr', ssrc, entries: readBitrateLimits(body) };
    case CODE.tmmbn:
      return { type: 'tmmbn', ssrc, entries: readBitrateLimits(body) };
    case CODE['sr-request']:
      return { type: 'sr-request', ssrc, media };
    case CODE.ecn:
      return readEcnFeedback(body, ssrc, media);
    case CODE['pause-resume']:
      check(body.remaining > 0);
      return { type: 'pause-resume', ssrc, fci: body.bytes() };
    case CODE['transport-cc']:
      return readTransportFeedback(body, ssrc, media);
    case CODE.pli:
      return { type: 'pli', ssrc, media };
    case CODE.fir:
      return { type: 'fir', ssrc, entries: readFir(body) };
    default:
      return { type: 'opaque-feedback', ssrc, media, packetType, format, fci: body.bytes() };
  }
}

export function writeFeedback(out: Writer, feedback: Feedback): void {
  if (lacksEntries(feedback)) return;
  const code =
    feedback.type === 'opaque-feedback' ? codeOf(feedback.packetType, feedback.format) : CODE[feedback.type];
  out.packet(code >> 8, code & 0xff, () => {
    out.u32(feedback.ssrc);
    if (feedback.type !== 'ccfb') out.u32('media' in feedback ? feedback.media : 0);
    writeControlInformation(out, feedback);
  });
}

/**
 * Whether a message is empty although its format requires an entry. Such a message is not written, because a
 * peer may drop the whole compound packet that contains it.
 */
function lacksEntries(feedback: Feedback): boolean {
  switch (feedback.type) {
    case 'nack':
      return feedback.sequences.length === 0;
    case 'fir':
    case 'tmmbr':
      return feedback.entries.length === 0;
    case 'pause-resume':
      return feedback.fci.length === 0;
    case 'transport-cc':
      return feedback.arrivals.length === 0;
    default:
      return false;
  }
}

function writeControlInformation(out: Writer, feedback: Feedback): void {
  switch (feedback.type) {
    case 'nack':
      writeNack(out, feedback.sequences);
      break;
    case 'fir':
      writeFir(out, feedback.entries);
      break;
    case 'tmmbr':
    case 'tmmbn':
      writeBitrateLimits(out, feedback.entries);
      break;
    case 'remb':
      writeEstimate(out, feedback);
      break;
    case 'ecn':
      writeEcnFeedback(out, feedback);
      break;
    case 'transport-cc':
      writeTransportFeedback(out, feedback);
      break;
    case 'ccfb':
      writeCongestionFeedback(out, feedback);
      break;
    case 'pause-resume':
    case 'opaque-feedback':
      out.bytes(feedback.fci);
      break;
    default:
      feedback.type satisfies 'pli' | 'sr-request';
  }
}
