import type { Format } from './description.ts';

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

/** 0 if a receiver of `to` cannot take `from`; higher for a closer match. */
function closeness(from: Format, to: Format): number {
  if (from.codec !== to.codec || from.clockRate !== to.clockRate) return 0;
  const same = (name: string, fallback: string): boolean =>
    (from.parameters[name] ?? fallback) === (to.parameters[name] ?? fallback);
  switch (from.codec) {
    case 'opus':
      // Any decoder takes mono and stereo alike, whatever the rtpmap says (RFC 7587 §7).
      return 1;
    case 'vp9':
      return Number(same('profile-id', '0'));
    case 'av1':
      return Number(same('profile', '0'));
    case 'h264': {
      // Mode 1 includes mode 0 (RFC 6184 §6.3). Senders state profiles too loosely to refuse on them.
      const sameMode = same('packetization-mode', '0');
      if (!sameMode && (h264Mode(from) !== '0' || h264Mode(to) !== '1')) return 0;
      return 1 + 2 * Number(sameMode) + Number(h264Profile(from) === h264Profile(to));
    }
    default:
      return Number(from.channels === to.channels && same('octet-align', '0'));
  }
}

function h264Mode(format: Format): string {
  return format.parameters['packetization-mode'] ?? '0';
}

function h264Profile(format: Format): string {
  return (format.parameters['profile-level-id'] ?? '42').slice(0, 2).toLowerCase();
}
