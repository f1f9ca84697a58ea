import type { RemoteSource } from '../../leg/description.ts';
import type { Direction } from '../request.ts';
import { type Block, firstAndRest, integer, invalid, isOneOf, type Line, printable, words } from './lines.ts';
import type { Codec, Extension } from './model.ts';
import { STATIC_CODECS } from './static-codecs.ts';

const DIRECTIONS = ['inactive', 'sendonly', 'recvonly', 'sendrecv'] as const;
/** Common codecs that have no static payload type. */
const DYNAMIC_NAMES =
  /^(opus|telephone-event|amr(-wb)?|evs|ilbc|speex|g7221|g726-\d+|vp[89]|h26[45]|av1|rtx|red|ulpfec)$/;
const STATIC_BY_TYPE = new Map(STATIC_CODECS.map((codec) => [codec.payloadType, codec]));
const MAX_SOURCES = 256;
const MAX_RIDS = 8;
/** The session's extensions are repeated in every line of the answer, so they must be few and short. */
const MAX_EXTENSIONS = 32;
const MAX_EXTMAP_LENGTH = 200;

export function readDirection(block: Block): Direction | undefined {
  return DIRECTIONS.find((direction) => block.has(direction));
}

/** Reads an m-line's codecs. A payload type that is not static and has no `a=rtpmap` is left out. */
export function readCodecs(block: Block, formats: string[]): Codec[] {
  const maps = byPayloadType(block.all('rtpmap'));
  const parameters = byPayloadType(block.all('fmtp').filter((line) => /^\d/.test(line.value)));
  const payloadTypes = new Set(formats.map((format) => integer(block.head, format, 'a payload type', 127)));
  const codecs: Codec[] = [];
  for (const payloadType of payloadTypes) {
    const map = maps.get(payloadType);
    const assigned = STATIC_BY_TYPE.get(payloadType);
    const codec = map && !(assigned && meansStatic(map, assigned)) ? readEncoding(map) : assigned;
    if (!codec) continue;
    const { name, clockRate, channels } = codec;
    const line = parameters.get(payloadType);
    const fmtp = (line && printable(line, line.value)) || undefined;
    codecs.push({ name, clockRate, channels, payloadType, fmtp });
  }
  return codecs;
}

/** The first line for each payload type, with the rest of the line as its value. */
function byPayloadType(lines: Line[]): Map<number, Line> {
  const found = new Map<number, Line>();
  for (const line of lines) {
    const [first, value] = firstAndRest(line.value);
    const payloadType = integer(line, first, 'the payload type', 127);
    if (!found.has(payloadType))
      found.set(payloadType, { number: line.number, text: line.text, name: line.name, value });
  }
  return found;
}

/**
 * Whether an `a=rtpmap` for a static payload type is only a spelling of it, such as "G729a/8000", "G711U" or
 * "G722/16000". A map that names another well-known codec, or another rate, binds the number anew
 * (RFC 3551 §3).
 */
function meansStatic(map: Line, assigned: Codec): boolean {
  const [name = '', rate] = map.value.toLowerCase().split(/ ?\/ ?/);
  if (name === assigned.name.toLowerCase()) return !Number(rate) || name === 'g722';
  return !DYNAMIC_NAMES.test(name) && STATIC_CODECS.every((known) => known.name.toLowerCase() !== name);
}

function readEncoding(line: Line): Omit<Codec, 'payloadType'> {
  const [, name, rate, channels] =
    /^([\w.+-]{1,64}) ?\/ ?(\d{1,9})(?: ?\/ ?(\d{1,3})?)?$/.exec(line.value) ?? [];
  if (!name || !Number(rate)) throw invalid(line, 'expected a=rtpmap:<payload type> <name>/<clock rate>');
  // G.722 samples at 16 kHz, and some phones write that, but its RTP clock is 8 kHz (RFC 3551 §4.5.2).
  return { name, clockRate: /^g722$/i.test(name) ? 8000 : Number(rate), channels: Number(channels) || 1 };
}

/** Reads `a=extmap` (RFC 8285 §5). An id above 255 asks the answerer to choose one, which Weir declines. */
export function readExtensions(block: Block, inherited: Extension[] = []): Extension[] {
  const byId = new Map<number, Extension>();
  for (const line of block.all('extmap')) {
    const [entry, rest] = firstAndRest(line.value);
    const [uri, attributes] = firstAndRest(printable(line, rest));
    const [number, direction] = printable(line, entry).toLowerCase().split('/');
    const id = integer(line, number, 'the extension id', 65535);
    if (!uri || (direction !== undefined && !isOneOf(DIRECTIONS, direction))) {
      throw invalid(line, 'expected a=extmap:<id>[/<direction>] <URI>');
    }
    if (id < 1 || id > 255 || byId.has(id) || line.value.length > MAX_EXTMAP_LENGTH) continue;
    // The registered URNs are all in lower case.
    const name = /^urn:(ietf|3gpp):/i.test(uri) ? uri.toLowerCase() : uri;
    byId.set(id, { id, uri: name, direction, attributes: attributes || undefined });
  }
  return [...byId.values(), ...inherited.filter(({ id }) => !byId.has(id))].slice(0, MAX_EXTENSIONS);
}

export const readPtime = (block: Block) => readDuration(block.first('ptime'));
export const readMaxPtime = (block: Block) => readDuration(block.first('maxptime'));

/** Reads `a=ptime` or `a=maxptime`. Some devices write zero for "no preference". */
function readDuration(line: Line | undefined): number | undefined {
  if (!line) return undefined;
  const [first = ''] = words(line.value);
  if (!/^\d{1,5}(\.\d{1,9})?$/.test(first)) throw invalid(line, 'expected a duration in milliseconds');
  return Number(first) >= 1 ? Number(first) : undefined;
}

/**
 * Reads `a=ssrc` and `a=ssrc-group` (RFC 5576). Streams that carry FEC are left out, as Weir declines their
 * formats.
 */
export function readSources(block: Block): RemoteSource[] {
  const sources = new Map<number, RemoteSource>();
  const source = (line: Line, text: string | undefined): RemoteSource => {
    const ssrc = integer(line, text, 'an SSRC', 0xffff_ffff);
    const found = sources.get(ssrc) ?? { ssrc };
    sources.set(ssrc, found);
    if (sources.size > MAX_SOURCES) throw invalid(line, `more than ${MAX_SOURCES} SSRCs in one m-line`);
    return found;
  };
  for (const line of block.all('ssrc')) source(line, firstAndRest(line.value)[0]);
  for (const line of block.all('ssrc-group')) {
    const [name = '', ...ssrcs] = words(line.value.toUpperCase());
    const members = ssrcs.map((text) => source(line, text));
    const [original, repair] = members;
    if (name === 'SIM') for (const [layer, member] of members.entries()) member.layer = layer;
    if (!original || !repair || original === repair) continue;
    if (name === 'FID') repair.repairs = original.ssrc;
    if (name.startsWith('FEC')) sources.delete(repair.ssrc);
  }
  return [...sources.values()];
}

/** The streams of `a=simulcast:send` that an `a=rid` defines; of alternatives, the first (RFC 8853 §5). */
export function readRids(block: Block): string[] {
  const defined = new Set<string | undefined>();
  for (const line of block.all('rid')) {
    const [rid = '', direction] = words(line.value);
    if (direction?.toLowerCase() === 'send' && /^[\w-]{1,16}$/.test(rid)) defined.add(rid);
  }
  const parts = words(block.first('simulcast')?.value ?? '');
  const list = parts.find((_, index) => index % 2 === 1 && parts[index - 1]?.toLowerCase() === 'send') ?? '';
  return list
    .split(';')
    .flatMap(
      (stream) =>
        stream
          .replaceAll('~', '')
          .split(',')
          .find((rid) => defined.delete(rid)) ?? [],
    )
    .slice(0, MAX_RIDS);
}
