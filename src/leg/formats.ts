import type { Format } from './description.ts';

const AMR_FRAMING = { 'octet-align': '0', crc: '0', 'robust-sorting': '0', interleaving: '' };

/**
 * The `a=fmtp` parameters that change how a payload is read, with their defaults. Formats of one name that
 * differ in any of them are different codecs.
 */
const DEFINING_PARAMETERS = new Map<string, Record<string, string>>([
  ['amr', AMR_FRAMING], // RFC 4867 §8.3.1
  ['amr-wb', AMR_FRAMING],
  ['vmr-wb', { 'octet-align': '0', interleaving: '' }], // RFC 4348 §9.3
  ['evs', { 'hf-only': '0' }], // 3GPP TS 26.445 §A.3
  ['g7221', { bitrate: '' }], // RFC 5577 §5
  ['ilbc', { mode: '30' }], // RFC 3952 §5
  ['mpeg4-generic', { mode: '', config: '', sizelength: '0', indexlength: '0', indexdeltalength: '0' }], // RFC 3640 §4.1
  ['mp4a-latm', { cpresent: '1', config: '' }], // RFC 6416 §7.3
  ['aptx', { variant: '', bitresolution: '' }], // RFC 7310 §6.1
  ['vp9', { 'profile-id': '0' }], // RFC 9628 §6
  ['av1', { profile: '0' }],
]);

/** The format that an RTX format repairs (RFC 4588 §8.1). */
export function repairedFormat(rtx: Format, formats: readonly Format[]): Format | undefined {
  return formats.find(
    (format) => format.codec !== 'rtx' && String(format.payloadType) === rtx.parameters.apt,
  );
}

/** DTMF and comfort noise share an SSRC with a codec without being the stream's codec. */
export function isAuxiliary(format: Format): boolean {
  return format.codec === 'telephone-event' || format.codec === 'cn';
}

/** The format among `to` in which a packet of `format`, one of `from`, means the same. */
export function equivalentFormat(
  format: Format,
  from: readonly Format[],
  to: readonly Format[],
): Format | undefined {
  if (format.codec === 'rtx') {
    const original = repairedFormat(format, from);
    const target = original && equivalentFormat(original, from, to);
    return target && to.find((rtx) => rtx.codec === 'rtx' && repairedFormat(rtx, to) === target);
  }
  let best: Format | undefined;
  let bestScore = 0;
  for (const candidate of to) {
    const score = closeness(format, candidate);
    if (score > bestScore) [best, bestScore] = [candidate, score];
  }
  return best;
}

/** 0 if a receiver of `to` cannot take `from`; higher for a closer match. Equal parameters break a tie. */
function closeness(from: Format, to: Format): number {
  if (from.codec !== to.codec) return 0;
  // DTMF at another rate is better than none: its durations are converted as it is sent.
  if (from.clockRate !== to.clockRate) return from.codec === 'telephone-event' ? 0.5 : 0;
  const score = compatibility(from, to);
  return score > 0 && includes(from, to) && includes(to, from) ? score + 0.5 : score;
}

/** Whether `format` has every parameter of `other`, with the same value. */
function includes({ parameters }: Format, other: Format): boolean {
  for (const name in other.parameters) if (parameters[name] !== other.parameters[name]) return false;
  return true;
}

function compatibility(from: Format, to: Format): number {
  const same = (name: string, fallback: string): boolean =>
    (from.parameters[name] ?? fallback).toLowerCase() === (to.parameters[name] ?? fallback).toLowerCase();
  const defining = Object.entries(DEFINING_PARAMETERS.get(from.codec) ?? {});
  if (!defining.every(([name, fallback]) => same(name, fallback))) return 0;
  // Any Opus decoder takes mono and stereo alike, whatever the rtpmap says (RFC 7587 §7).
  if (from.channels !== to.channels && from.codec !== 'opus') return 0;
  switch (from.codec) {
    case 'amr':
    case 'amr-wb': {
      // Without a mode-set, every mode is allowed, and the receiver asks for one in band (RFC 4867 §8.1).
      const [sent, allowed] = [from, to].map(({ parameters }) => parameters['mode-set']?.split(/\s*,\s*/));
      if (!sent || !allowed) return 1;
      return sent.every((mode) => allowed.includes(mode)) ? 2 : 0;
    }
    case 'g729':
      return 1 + Number(same('annexb', 'yes'));
    case 'h265':
      return Number(same('profile-id', '1'));
    case 'h264': {
      // Mode 1 includes mode 0 (RFC 6184 §6.3). Senders state profiles too loosely to refuse on them.
      const sameMode = same('packetization-mode', '0');
      if (!sameMode && (h264Mode(from) !== '0' || h264Mode(to) !== '1')) return 0;
      return 1 + 2 * Number(sameMode) + Number(h264Profile(from) === h264Profile(to));
    }
    default:
      return 1;
  }
}

function h264Mode(format: Format): string {
  return format.parameters['packetization-mode'] ?? '0';
}

function h264Profile(format: Format): string {
  return (format.parameters['profile-level-id'] ?? '42').slice(0, 2).toLowerCase();
}
