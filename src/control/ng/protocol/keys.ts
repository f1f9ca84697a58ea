import { Refusal } from '../../../base/refusal.ts';
import { isOneOf } from '../../../negotiation/sdp/lines.ts';
import { ipLiteral } from '../../../negotiation/sdp/read-transport.ts';
import { CODEC_OPERATIONS, PROFILES, type Request, type SdpOptions } from './options.ts';

/**
 * Applies one key or flag to a request. `value` is what follows its name, and is empty for a bare flag. It
 * returns false if Weir does not honour the value, and throws a `Refusal` if going on would be wrong.
 */
export type Reader = (request: Request, value: string) => unknown;

const MAX_TEXT = 512;
/** In seconds. */
const MAX_DELETE_DELAY = 86_400;

type FieldsOf<Type, Value> = { [Key in keyof Type]-?: Value extends Type[Key] ? Key : never }[keyof Type];

const accepted: Reader = () => true;

function refused(reason: string): Reader {
  return () => {
    throw new Refusal('invalid', reason);
  };
}

/** Reads a flag that has no value. */
function flag(fields: Partial<Request>): Reader {
  return (request, value) => value === '' && Object.assign(request, fields);
}

function option(fields: SdpOptions): Reader {
  return ({ options }, value) => value === '' && Object.assign(options, fields);
}

function checkText(value: string): string | undefined {
  if (value.length > MAX_TEXT) throw new Refusal('invalid', `it is longer than ${MAX_TEXT} characters`);
  return value || undefined;
}

function checkNumber(value: string, least: number, most: number): number {
  if (/^-?\d+$/.test(value) && Number(value) >= least && Number(value) <= most) return Number(value);
  throw new Refusal('invalid', `it must be a whole number from ${least} to ${most}`);
}

function checkAddress(value: string): string {
  const address = ipLiteral(value.replace(/^\[(.*)\]$/, '$1'));
  if (!address) throw new Refusal('invalid', 'it must be an IP address');
  return address;
}

function text(field: FieldsOf<Request, string>): Reader {
  return (request, value) => Object.assign(request, { [field]: checkText(value) });
}

function number(field: FieldsOf<Request, number>, least: number, most: number): Reader {
  return (request, value) => Object.assign(request, { [field]: checkNumber(value, least, most) });
}

function ptime(field: 'ptime' | 'ptimeReverse'): Reader {
  return ({ options }, value) => Object.assign(options, { [field]: checkNumber(value, 0, 200) || undefined });
}

function listed(field: FieldsOf<SdpOptions, string[]>, normalise = (value: string) => value): Reader {
  return ({ options }, value) =>
    Object.assign(options, { [field]: [...(options[field] ?? []), normalise(checkText(value) ?? '')] });
}

function replace(...parts: NonNullable<SdpOptions['replace']>): Reader {
  return ({ options }, value) =>
    value === '' && Object.assign(options, { replace: [...new Set([...(options.replace ?? []), ...parts])] });
}

function codec(...operations: (typeof CODEC_OPERATIONS)[number][]): Reader {
  return ({ options }, value) => {
    const name = checkText(value.toLowerCase());
    if (!name) return false;
    options.codecs ??= {};
    for (const each of operations) options.codecs[each] = [...(options.codecs[each] ?? []), name];
    return true;
  };
}

const profile: Reader = ({ options }, value) => {
  const name = value.toUpperCase();
  if (name === 'ACCEPT') return false;
  if (!isOneOf(PROFILES, name)) throw new Refusal('invalid', `it must be one of ${PROFILES.join(', ')}`);
  return Object.assign(options, { profile: name });
};

const digit: Reader = (request, value) => {
  const digit = /^1[0-5]$/.test(value) ? '*#ABCD'[Number(value) - 10] : value.toUpperCase();
  if (!/^[\d*#A-D]$/.test(digit ?? '')) throw new Refusal('invalid', 'it must be 0 to 15, *, # or A to D');
  return Object.assign(request, { digit });
};

/** `received from` is a list of an address family and an address. The address tells its own family. */
const receivedFrom: Reader = ({ options }, value) =>
  /^(IP[46]|\?)$/i.test(value) || Object.assign(options, { receivedFrom: checkAddress(value) });

const upperCase = (value: string): string => value.toUpperCase();

/** Gives several spellings one reader. */
function each(names: readonly string[], reader: Reader): Record<string, Reader> {
  return Object.fromEntries(names.map((name) => [name, reader]));
}

function withPrefix(prefix: string, names: string): string[] {
  return names.split(' ').map((name) => `${prefix}-${name}`);
}

const CALL: Record<string, Reader> = {
  command: (request, value) => text('command')(request, value.toLowerCase().replaceAll('-', ' ')),
  'call-id': text('callId'),
  'from-tag': text('fromTag'),
  'to-tag': (request, value) => (value ? text('toTag') : flag({ heedToTag: true }))(request, value),
  'via-branch': text('viaBranch'),
  ...each(['label', 'from-label'], ({ options }, value) =>
    Object.assign(options, { label: checkText(value) }),
  ),
  room: text('room'),
  supports: accepted,
  'supports-load-limit': flag({ supportsLoadLimit: true }),
  ...each(['sip-message-type', 'sip-code', 'directional', 'debug', 'debugging'], accepted),
  'sip-message-type-sip-request': flag({ isSipRequest: true }),
  ...each(['record-call', ...withPrefix('record-call', 'on yes')], flag({ record: true })),
  ...each(withPrefix('record-call', 'off no'), flag({ record: false })),
  'delete-delay': number('deleteDelay', 0, MAX_DELETE_DELAY),
  fatal: flag({ fatal: true }),
  fast: flag({ fast: true }),
  ...each(['all', 'all-all'], flag({ all: true })),
  'all-none': flag({ all: false }),
  address: (request, value) => Object.assign(request, { address: checkAddress(value) }),
  limit: number('limit', 1, 2 ** 31),
  ...each(['code', 'digit'], digit),
  duration: number('duration', 0, 2 ** 31),
  pause: number('pause', 0, 2 ** 31),
  volume: (request, value) => Object.assign(request, { volume: Math.abs(checkNumber(value, -63, 63)) }),
};

const ADDRESSES: Record<string, Reader> = {
  'received-from': receivedFrom,
  'media-address': ({ options }, value) => Object.assign(options, { mediaAddress: checkAddress(value) }),
  'sip-source-address': option({ useSipSource: true }),
  'trust-address': option({ useSipSource: false }),
  symmetric: option({ latch: 'nat' }),
  asymmetric: option({ latch: 'port' }),
  'media-handover': option({ mediaHandover: true }),
  direction: listed('interfaces'),
  'address-family': refused('it must be IP4 or IP6'),
  'address-family-ip4': option({ family: 4 }),
  'address-family-ip6': option({ family: 6 }),
};

const TRANSPORT: Record<string, Reader> = {
  'transport-protocol': profile,
  ...Object.fromEntries(PROFILES.map((name) => [name.toLowerCase(), option({ profile: name })])),
  'ice-force': option({ ice: true }),
  'reject-ice': option({ rejectIce: true }),
  'ice-remove': option({ ice: false }),
  ...each(withPrefix('dtls', 'off no disable disabled'), option({ dtlsOff: true })),
  ...each(withPrefix('sdes', 'off disable disabled'), option({ sdesOff: true })),
  'sdes-no': (request, value) =>
    (value ? listed('barredSuites', upperCase) : option({ sdesOff: true }))(request, value),
  'sdes-only': listed('onlySuites', upperCase),
  'sdes-nonew': option({ noNewSuites: true }),
  ...each(withPrefix('osrtp', 'offer offer-rfc'), option({ optionalSrtp: true })),
  ...each(withPrefix('rtcp-mux', 'offer require'), option({ offerRtcpMux: true })),
  'rtcp-mux-demux': option({ offerRtcpMux: false }),
  'rtcp-mux-reject': option({ rejectRtcpMux: true }),
  'generate-mid': option({ generateMid: true }),
  webrtc: option({ profile: 'UDP/TLS/RTP/SAVPF', ice: true }),
};

const MEDIA: Record<string, Reader> = {
  ...Object.fromEntries(CODEC_OPERATIONS.map((operation) => [`codec-${operation}`, codec(operation)])),
  'codec-consume': codec('mask', 'accept'),
  transcode: codec('transcode'),
  'always-transcode': (request) => codec('accept')(request, 'all'),
  'single-codec': option({ singleCodec: true }),
  ...each(['ptime', 'repacketize'], ptime('ptime')),
  ...each(['ptime-reverse', 'reverse-ptime'], ptime('ptimeReverse')),
  'replace-origin': replace('origin'),
  'replace-origin-full': replace('origin', 'username', 'session-id'),
  'replace-username': replace('username'),
  'replace-session-name': replace('session-name'),
  'replace-sdp-version': replace('version'),
  'replace-force-increment-sdp-ver': replace('increment'),
  'replace-zero-address': replace('zero-address'),
  'loop-protect': option({ loopProtect: true }),
};

/** These ask for what Weir does in any case. */
const ALWAYS = [
  ...['strict-source', 'port-latching', 'inject-dtmf', 'recrypt', 'original-sendrecv', 'unidirectional'],
  ...['allow-asymmetric-codecs', 'no-rtcp-attribute', 'replace-session-connection', 'rtcp-mux-accept'],
  ...['ice-default', 'ice-lite-forward', 'ice-lite-backward', 'ice-lite-both', 'pad-crypto'],
  ...withPrefix('dtls', 'passive active reverse-passive fingerprint-sha-256'),
  ...withPrefix('sdes', 'pad encrypted-srtp encrypted-srtcp authenticated-srtp'),
  ...withPrefix('osrtp', 'accept accept-rfc'),
  ...['drop-traffic-stop', 'dtmf-security-off', 'generate-rtcp-off'],
];

/** Ignoring one of these would let through media that the proxy means to hold back, or break the call. */
const REFUSED: Record<string, Reader> = {
  ...each(['drop-traffic', 'media-echo'], refused('Weir would relay the media; use block media')),
  ...each(['block-dtmf', 'dtmf-security'], refused('Weir does not filter DTMF')),
  ...each(
    ['t.38', 't38'].flatMap((key) => withPrefix(key, 'decode force')),
    refused('Weir relays T.38, but does not convert it to or from audio'),
  ),
};

/** The reader of each key and flag, by its name in lower case with hyphens between its words. */
export const READERS: ReadonlyMap<string, Reader> = new Map(
  Object.entries({ ...CALL, ...ADDRESSES, ...TRANSPORT, ...MEDIA, ...each(ALWAYS, accepted), ...REFUSED }),
);
