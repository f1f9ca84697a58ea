import { isIP } from 'node:net';
import { availableParallelism } from 'node:os';
import Type, { type Static } from 'typebox';
import Value from 'typebox/value';
import type { PortRange } from '../plane/ports.ts';
import { isRedisUrl, parseRedisUrl } from '../storage/redis/url.ts';
import type { MediaNetwork } from '../transport/networks.ts';
import { isLoopback, splitAuthority } from './addresses.ts';
import { type IceServer, lacksCredentials, parseIceServer } from './ice-servers.ts';
import { type AccessSettings, AccessSettingsSchema, checkAccessSettings } from './settings/access.ts';
import { SettingError } from './settings/error.ts';
import { parseNetworks } from './settings/networks.ts';
import { findFault } from './validation.ts';

export { SettingError };

const text = (description: string, value?: string) => Type.String({ description, default: value });
const limit = (description: string, value: number) =>
  Type.Integer({ description, default: value, minimum: 1 });
const seconds = (description: string, value: number) =>
  Type.Number({ description: `${description}; 0 for never.`, default: value, minimum: 0 });
const dscp = (kind: string, value: number) =>
  Type.Integer({
    description: `DSCP of the ${kind} that Weir sends.`,
    default: value,
    minimum: 0,
    maximum: 63,
  });
const blocks = (description: string) => Type.Array(Type.String(), { description, default: [] });

/**
 * Every setting: the source of the flags, the variables, the file's keys, `--help` and `createServer`'s
 * options.
 */
export const SettingsSchema = Type.Object({
  http: text('Control address, as host:port. Port 0 takes a free one.', '127.0.0.1:8080'),
  advertise: text('URL at which other nodes on the same Redis reach this one. Default: the control address.'),
  mediaAddress: text('Address that media binds, or a list of them.', '127.0.0.1'),
  announce: text('Address written in SDP, or one for each media address. Default: the media address.'),
  interface: Type.Array(Type.String(), {
    description: 'A network that a leg can ask for by name, as NAME=ADDRESS or NAME=ADDRESS/ANNOUNCED.',
    default: [],
  }),
  tcp: Type.Boolean({
    description: 'Serves ICE over TCP, for browsers on networks that block UDP.',
    default: true,
  }),
  tcpPort: Type.Integer({
    description: "The port for ICE over TCP. Default: the first media port's number.",
    minimum: 1,
    maximum: 65535,
  }),
  mediaPorts: text("UDP range. The first ports are the workers' shared ports.", '20000-29999'),
  workers: Type.Integer({ description: 'Media threads. Default: usable cores.', minimum: 1, maximum: 1024 }),
  ...AccessSettingsSchema.properties,
  state: text(
    'Where calls are stored: a folder, a redis:// URL or "none". Default: in the user\'s state folder.',
  ),
  stateSecret: Type.String({
    description: 'Encrypts what is stored in Redis. Default: the token.',
    minLength: 16,
  }),
  fallbackStateSecret: Type.String({
    description: 'A second state secret, which is accepted but encrypts nothing. For a rotation.',
    minLength: 1,
  }),
  recordings: Type.String({
    description: 'The folder for recordings. Without it, a request to record is refused.',
    minLength: 1,
  }),
  drainTimeout: Type.Number({
    description: 'Seconds for which calls may go on after SIGTERM or POST /v1/drain.',
    default: 300,
    minimum: 0,
  }),
  allowDestinations: blocks('Addresses or CIDR blocks; if any are given, media goes only to them.'),
  denyDestinations: blocks('Addresses or CIDR blocks that media never goes to.'),
  iceServers: Type.Array(Type.String(), {
    description: 'Named to browsers, as stun:host:port or turn:user:password@host:port?transport=tcp.',
    default: [],
  }),
  turnSecret: Type.String({
    description:
      "coturn's static-auth-secret. Makes expiring credentials for TURN servers that are listed without any.",
    minLength: 1,
  }),
  ng: text('UDP address for the ng protocol, by which a SIP proxy drives Weir, as host:port. Default: off.'),
  ngAllow: blocks('Addresses or CIDR blocks that may use ng. Required unless its address is loopback.'),
  ngTimeout: seconds(
    'Seconds without a packet before a leg of an ng call that is not on hold is closed',
    300,
  ),
  ngDeleteDelay: Type.Number({
    description: "Seconds for which a call outlives ng's delete, unless the command says.",
    default: 0,
    minimum: 0,
    maximum: 86_400,
  }),
  idleTimeout: seconds('Seconds without a packet before a leg is closed', 43_200),
  emptyTimeout: seconds('Seconds without a leg before a room is closed', 3600),
  rtcpHold: Type.Number({
    description: 'The longest that forwarded RTCP reports are gathered, in milliseconds.',
    default: 100,
    minimum: 0,
    maximum: 1000,
  }),
  dscpAudio: dscp('audio', 46),
  dscpVideo: dscp('video', 34),
  maxRooms: limit('Most rooms at once.', 10_000),
  maxLegs: limit('Most legs at once, over all rooms.', 20_000),
  maxLegsPerRoom: limit('Most legs in one room.', 2000),
  legsPerWorker: limit('Legs of one room on one worker, beyond which the room spreads to another.', 250),
  maxSsrcsPerLeg: limit('Most SSRCs that one leg may send at once.', 64),
  maxPacketRate: Type.Integer({
    description: 'Most RTP packets a second from one leg. An audio packet counts as four.',
    default: 20_000,
    minimum: 200,
  }),
  overloadProtection: Type.Boolean({
    description: 'Refuses new legs and sheds video on a worker that is past capacity.',
    default: true,
  }),
  maxBodyBytes: limit('Largest request body.', 262_144),
  legMetrics: Type.Boolean({ description: 'Adds series for each leg to /metrics.', default: false }),
  native: Type.Boolean({ description: 'Uses the native addon, where it loads.', default: true }),
  segmentation: Type.Boolean({
    description: 'Joins packets for one destination into one send (UDP GSO).',
    default: true,
  }),
  shortcuts: Type.Boolean({
    description: 'Deprecated, and has no effect.',
    default: true,
  }),
  gather: Type.Number({
    description: 'Milliseconds for which a busy worker lets packets gather before reading them.',
    default: 0.5,
    minimum: 0,
    maximum: 10,
  }),
  warmUp: Type.Boolean({
    description: 'Deprecated, and has no effect.',
    default: true,
  }),
  logLevel: Type.Enum(['debug', 'info', 'warn', 'error', 'silent'], {
    description: 'The least severe level logged: debug, info, warn, error or silent.',
    default: 'info',
  }),
});

type Values = Static<typeof SettingsSchema>;
export type SettingName = keyof Values;
export type ServerOptions = Partial<Values>;

/** The settings after validation, with defaults filled in and addresses parsed. */
export interface Settings
  extends AccessSettings,
    Omit<
      Values,
      | keyof AccessSettings
      | 'turnSecret'
      | 'http'
      | 'advertise'
      | 'mediaPorts'
      | 'tcpPort'
      | 'ng'
      | 'stateSecret'
      | 'recordings'
      | 'fallbackStateSecret'
      | 'iceServers'
    > {
  iceServers: IceServer[];
  http: { host: string; port: number };
  ng: { host: string; port: number } | undefined;
  advertise: string | undefined;
  mediaPorts: PortRange;
  /** `mediaAddress` and `announce` are those of the first. */
  networks: readonly MediaNetwork[];
  tcpPort: number | undefined;
  turnSecret: string | undefined;
  stateSecret: string | undefined;
  recordings: string | undefined;
  fallbackStateSecret: string | undefined;
}

function isSettingName(name: string): name is SettingName {
  return Object.hasOwn(SettingsSchema.properties, name);
}

export function resolveSettings(options: ServerOptions): Settings {
  const given = Object.entries(options).filter(([, value]) => value !== undefined);
  for (const [name, value] of given) {
    if (!isSettingName(name)) throw new SettingError(name, 'is not a setting.');
    const fault = findFault(SettingsSchema.properties[name], value);
    if (fault) throw new SettingError(name, `${fault.path} ${fault.problem}.`.trim());
  }
  const values = Value.Default(SettingsSchema, Object.fromEntries(given)) as Values;
  const workers = options.workers ?? availableParallelism();
  const http = parseHttp(values.http);
  checkAccessSettings(options, http.host);
  checkBlocks('allowDestinations', values.allowDestinations);
  checkBlocks('denyDestinations', values.denyDestinations);
  checkBlocks('ngAllow', values.ngAllow);
  if (options.tcpPort !== undefined && !values.tcp) {
    throw new SettingError(
      'tcpPort',
      'has no use while ICE over TCP is off (--no-tcp). Remove one of the two.',
    );
  }
  const networks = parseNetworks({ ...values, announce: options.announce });
  return {
    ...values,
    http,
    token: options.token,
    ng: parseNg(options.ng, values.ngAllow),
    advertise: checkAdvertise(options.advertise),
    workers,
    state: checkState(options.state ?? 'none'),
    networks,
    mediaAddress: networks[0].address,
    announce: networks[0].announce,
    tcpPort: options.tcpPort,
    mediaPorts: parsePorts(values.mediaPorts, workers),
    iceServers: values.iceServers.map((text, index) => checkIceServer(text, index, options.turnSecret)),
  };
}

function parseHttp(value: string): Settings['http'] {
  const { host, port } = splitAuthority(value) ?? {};
  if (host !== undefined && port !== undefined) return { host, port };
  throw new SettingError('http', `must be host:port, such as 127.0.0.1:8080 or [::1]:8080, not "${value}".`);
}

/** It also takes a port alone, on loopback, and the `udp:` that a proxy's configuration puts in front. */
function parseNg(value: string | undefined, allowed: string[]): Settings['ng'] {
  if (value === undefined) return undefined;
  const authority = /^\d+$/.test(value) ? `127.0.0.1:${value}` : value.replace(/^udp6?:/, '');
  const { host, port } = splitAuthority(authority) ?? {};
  if (host === undefined || !port) {
    throw new SettingError('ng', `must be host:port, such as 127.0.0.1:2223, not "${value}".`);
  }
  if (isLoopback(host) || allowed.length > 0) return { host, port };
  throw new SettingError(
    'ngAllow',
    `is required, because ng has no authentication and ${host} is not loopback.`,
  );
}

function checkAdvertise(value: string | undefined): string | undefined {
  if (value === undefined) return undefined;
  const url = /^https?:/.test(value) && URL.canParse(value) ? new URL(value) : undefined;
  if (url && url.href === `${url.origin}/`) return url.origin;
  throw new SettingError(
    'advertise',
    'must be a URL with no path or password, such as http://10.0.0.5:8080.',
  );
}

function parsePorts(value: string, workers: number): PortRange {
  const match = /^(\d+)(?:\s*-\s*(\d+))?$/.exec(value);
  const first = Number(match?.[1]);
  const last = Number(match?.[2] ?? first);
  if (!(first >= 1 && first <= last && last <= 65535)) {
    throw new SettingError(
      'mediaPorts',
      `must be a range within 1-65535, such as 20000-29999, not "${value}".`,
    );
  }
  if (last - first + 1 < workers) {
    throw new SettingError('mediaPorts', `must hold a shared port for each of the ${workers} workers.`);
  }
  return { first, last };
}

/** The error never quotes the value, as a URL may hold a password. */
function checkState(state: string): string {
  const valid = isRedisUrl(state) ? parseRedisUrl(state) : state !== '' && !/^[\w+]+:\/\//.test(state);
  if (valid) return state;
  throw new SettingError(
    'state',
    'must be a folder, a redis:// or rediss:// URL, or "none". With Sentinel it is redis+sentinel://host:port,host:port/name.',
  );
}

/** The error never quotes the value, as it may hold a password. */
function checkIceServer(text: string, index: number, turnSecret: string | undefined): IceServer {
  const server = parseIceServer(text);
  if (server && turnSecret === undefined && lacksCredentials(server)) {
    throw new SettingError(
      'iceServers',
      `must list credentials for TURN: entry ${index + 1} has none, and there is no key to make them from (--turn-secret).`,
    );
  }
  if (server) return server;
  const forms = 'stun:host:port or turn:user:password@host:port, with stuns: or turns: for TLS';
  throw new SettingError('iceServers', `must list ${forms}; entry ${index + 1} is neither.`);
}

function checkBlocks(name: SettingName, list: string[]): void {
  for (const block of list) {
    const [, address = '', bits = '0'] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(block) ?? [];
    if (!isIP(address) || Number(bits) > (isIP(address) === 4 ? 32 : 128)) {
      throw new SettingError(name, `must list addresses or CIDR blocks, such as 10.0.0.0/8, not "${block}".`);
    }
  }
}
