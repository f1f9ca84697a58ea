import { Refusal } from '../../base/refusal.ts';
import type { Format, MediaKind } from '../../leg/description.ts';
import type { RoomCodecs } from '../context.ts';
import type { CodecRequest } from '../request.ts';
import type { Codec } from '../sdp/model.ts';
import { FIRST_STATIC_VIDEO, STATIC_CODECS } from '../sdp/static-codecs.ts';

export type KindedCodec = Codec & { kind: MediaKind };

const H264 = 'level-asymmetry-allowed=1;packetization-mode=1;profile-level-id=42e01f';

/**
 * The codecs that a request may give by name alone. Their payload types are documented, so they never
 * change.
 */
const KNOWN_CODECS: readonly KindedCodec[] = [
  { kind: 'audio', payloadType: 111, name: 'opus', clockRate: 48000, channels: 2 },
  { kind: 'audio', payloadType: 101, name: 'telephone-event', clockRate: 8000, channels: 1, fmtp: '0-15' },
  { kind: 'audio', payloadType: 110, name: 'telephone-event', clockRate: 48000, channels: 1, fmtp: '0-15' },
  { kind: 'video', payloadType: 96, name: 'VP8', clockRate: 90000, channels: 1 },
  { kind: 'video', payloadType: 98, name: 'VP9', clockRate: 90000, channels: 1 },
  { kind: 'video', payloadType: 102, name: 'H264', clockRate: 90000, channels: 1, fmtp: H264 },
  { kind: 'video', payloadType: 104, name: 'AV1', clockRate: 90000, channels: 1 },
  { kind: 'video', payloadType: 106, name: 'H265', clockRate: 90000, channels: 1 },
  ...STATIC_CODECS.map(
    (codec): KindedCodec => ({ ...codec, kind: codec.payloadType < FIRST_STATIC_VIDEO ? 'audio' : 'video' }),
  ),
];

/**
 * RED and FEC are not forwarded: they protect header fields that Weir rewrites, or hold payload types in the
 * payload. Opus RED ends at Weir (red.ts).
 */
const UNREWRITABLE = /^(red|ulpfec|x-ulpfecuc|flexfec.*|parityfec|1d-interleaved-parityfec|raptorfec)$/;
/** The codecs of SFU and mixer rooms, which must read the payload. */
const UNDERSTOOD = {
  audio: ['opus', 'pcmu', 'pcma', 'g722', 'l16', 'telephone-event', 'cn'],
  video: ['vp8', 'vp9', 'h264', 'h265', 'av1', 'rtx'],
};
const AUXILIARY = new Set(['rtx', 'red', 'cn', 'telephone-event']);
const DEFAULT_OFFER = {
  audio: ['opus', 'pcmu', 'pcma', 'telephone-event/48000', 'telephone-event', 'g722'],
  video: ['vp8', 'h264', 'vp9', 'av1'],
};

export function nameOf(codec: Codec): string {
  return codec.name.toLowerCase();
}

/** Opus is always two channels in SDP, whatever a device writes (RFC 7587 §7). */
export function channelsOf(codec: Codec): number {
  return nameOf(codec) === 'opus' ? 2 : codec.channels;
}

export function sameEncoding(a: Codec, b: Codec): boolean {
  return a.clockRate === b.clockRate && nameOf(a) === nameOf(b) && channelsOf(a) === channelsOf(b);
}

/** The media worker's form of a codec, without its feedback. */
export function formatOf(codec: Codec): Format {
  const { payloadType, clockRate } = codec;
  const channels = channelsOf(codec);
  const parameters = parametersOf(codec);
  return { payloadType, codec: nameOf(codec), clockRate, channels, parameters, feedback: [] };
}

/**
 * The position of a codec in a room's `codecs` option, whose entries are `name` or `name/rate`; -1 if it is
 * absent.
 */
export function roomRank(codec: Codec, names: readonly string[]): number {
  const spellings = [nameOf(codec), `${nameOf(codec)}/${codec.clockRate}`];
  return names.findIndex((name) => spellings.includes(name.toLowerCase()));
}

/** The codecs of Weir's first offer when the request names none. */
export function defaultCodecs(room: RoomCodecs): string[] {
  if (!room.codecs) return [...DEFAULT_OFFER.audio, ...DEFAULT_OFFER.video];
  const known = room.codecs
    .filter((name) => KNOWN_CODECS.some((codec) => nameOf(codec) === name.toLowerCase().split('/')[0]))
    .map((name) => ({ name, codec: lookUp({ name }) }))
    .filter(({ codec }) => !isAuxiliary(codec) && isCarried(room, codec.kind, codec));
  const hasAudio = known.some(({ codec }) => codec.kind === 'audio');
  return [
    ...known.map(({ name }) => name),
    ...(hasAudio ? ['telephone-event/48000', 'telephone-event'] : []),
  ];
}

/** Completes the sentence "It has no codec …". */
export function carriedBy({ mode, codecs }: RoomCodecs): string {
  return `that a ${mode} room carries${codecs ? ` and that this room's codecs list (${codecs.join(', ')})` : ''}`;
}

/** Whether a room accepts the codec. RTX, comfort noise and DTMF need not be in its `codecs`. */
export function isCarried({ mode, codecs }: RoomCodecs, kind: MediaKind, codec: Codec): boolean {
  if (codecs && !isAuxiliary(codec) && roomRank(codec, codecs) < 0) return false;
  if (mode === 'translator') return !UNREWRITABLE.test(nameOf(codec));
  if (mode === 'mixer' && kind === 'audio' && !isMixable(codec)) return false;
  // H.265 with decoding order numbers has another payload layout (RFC 7798 §4.4).
  if (nameOf(codec) === 'h265' && Number(parametersOf(codec)['sprop-max-don-diff']) > 0) return false;
  return UNDERSTOOD[kind].includes(nameOf(codec));
}

function isMixable({ channels, clockRate }: Codec): boolean {
  return channels <= 2 && clockRate >= 8000 && clockRate <= 48000;
}

/** Whether a format is useful only beside a media codec: RTX, RED, comfort noise and DTMF. */
export function isAuxiliary(codec: Codec): boolean {
  return AUXILIARY.has(nameOf(codec));
}

/**
 * Whether a packet of this payload type, with the marker bit set, would be taken for RTCP (RFC 5761 §4, RFC
 * 3551 §6).
 */
export function looksLikeRtcp(payloadType: number, rtcpMux: boolean): boolean {
  return rtcpMux ? payloadType >= 64 && payloadType <= 95 : payloadType >= 72 && payloadType <= 76;
}

export function parametersOf({ fmtp }: Codec): Record<string, string> {
  const parameters: Record<string, string> = {};
  if (!fmtp) return parameters;
  for (const entry of fmtp.split(';')) {
    if (!entry.trim()) continue;
    const equals = entry.indexOf('=');
    parameters[entry.slice(0, Math.max(equals, 0)).trim().toLowerCase()] = entry.slice(equals + 1).trim();
  }
  return parameters;
}

/**
 * Turns the `codecs` of a request into payload types. Those `inUse` on the leg keep their
 * meaning (RFC 3264 §8.3.2).
 */
export function resolveCodecs(
  requests: CodecRequest[],
  room: RoomCodecs,
  inUse: Codec[] = [],
): KindedCodec[] {
  const wanted = requests.map((request) => (typeof request === 'string' ? { name: request } : request));
  const reserved = wanted.flatMap((request) => request.payloadType ?? []);
  const resolved: KindedCodec[] = [];
  for (const request of wanted) {
    const { preferred, ...codec } = lookUp(request);
    if (!isCarried(room, codec.kind, codec) || nameOf(codec) === 'rtx') {
      const listed = room.codecs ? ` whose codecs are ${room.codecs.join(', ')}` : '';
      throw new Refusal(
        'invalid',
        `codecs: ${request.name} cannot be asked for in a ${room.mode} room${listed}`,
      );
    }
    const same = (other: Codec) =>
      sameEncoding(other, codec) && (request.fmtp === undefined || other.fmtp === request.fmtp);
    const chosen = request.payloadType;
    if (chosen === undefined) {
      if (resolved.some(same)) continue;
      const taken = [...reserved, ...[...inUse, ...resolved].map((other) => other.payloadType)];
      const kept = inUse.find(same);
      resolved.push({ ...codec, ...(kept ?? { payloadType: freePayloadType(taken, preferred) }) });
    } else if (looksLikeRtcp(chosen, true)) {
      throw new Refusal('invalid', `codecs: payload type ${chosen} clashes with RTCP; avoid 64 to 95`);
    } else if (
      [...resolved, ...inUse.filter((other) => !same(other))].some((c) => c.payloadType === chosen)
    ) {
      throw new Refusal('invalid', `codecs: payload type ${chosen} is given to two codecs`);
    } else resolved.push({ ...codec, payloadType: chosen });
  }
  const lone = resolved.find(({ kind }) =>
    resolved.every((other) => other.kind !== kind || isAuxiliary(other)),
  );
  if (lone)
    throw new Refusal('invalid', `codecs: ${nameOf(lone)} needs another ${lone.kind} codec beside it`);
  return resolved;
}

function lookUp(request: Exclude<CodecRequest, string>): KindedCodec & { preferred?: number } {
  const [name = '', rate, count] = request.name.split('/');
  // The schema checks this too, but these strings are written into SDP.
  if (!/^[\w.+-]+$/.test(name) || !/^[ -~]*$/.test(request.fmtp ?? '')) {
    throw new Refusal('invalid', 'codecs: a name or fmtp has a character that SDP does not allow');
  }
  const named = KNOWN_CODECS.filter((known) => nameOf(known) === name.toLowerCase());
  const [usual] = named;
  const kind = usual?.kind ?? request.kind;
  const clockRate = rate === undefined ? usual?.clockRate : Number(rate);
  if (!kind || !clockRate) {
    throw new Refusal(
      'invalid',
      `codecs: ${JSON.stringify(request.name)} is unknown; give it as {"name": "<name>/<clock rate>", "kind": "audio" or "video"}`,
    );
  }
  const codec = {
    kind,
    payloadType: 0,
    name: usual?.name ?? name,
    clockRate,
    channels: Number(count) || (rate === undefined ? usual?.channels : undefined) || 1,
    fmtp: (request.fmtp ?? usual?.fmtp)?.trim() || undefined,
  };
  const preferred = named.find((known) => sameEncoding(known, codec))?.payloadType;
  return { ...codec, channels: channelsOf(codec), preferred };
}

const range = (first: number, last: number) =>
  Array.from({ length: last - first + 1 }, (_, at) => first + at);

/**
 * Dynamic payload types in order of use. `KNOWN_CODECS` has none from 112 on; RFC 3551 §3 allows 35 to 63 as
 * a last resort.
 */
const DYNAMIC = [...range(112, 127), ...range(96, 111), ...range(35, 63)];

export function freePayloadType(taken: number[], preferred?: number): number {
  const free = [preferred, ...DYNAMIC].find((type) => type !== undefined && !taken.includes(type));
  if (free === undefined) throw new Refusal('invalid', 'codecs: there are no payload types left');
  return free;
}
