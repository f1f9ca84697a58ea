import { COMMON_HEADER, MTU, readTlvs, type Tlv, writeTlvs } from './packet.ts';

/** The chunk types (RFC 9260 §3.2, RFC 6525 §3.1 and RFC 3758 §3.2). */
export const CHUNK = {
  data: 0,
  init: 1,
  initAck: 2,
  sack: 3,
  heartbeat: 4,
  heartbeatAck: 5,
  abort: 6,
  shutdown: 7,
  shutdownAck: 8,
  error: 9,
  cookieEcho: 10,
  cookieAck: 11,
  shutdownComplete: 14,
  reconfig: 130,
  forwardTsn: 192,
} as const;

const PARAMETER = { cookie: 7, extensions: 0x8008, forwardTsn: 0xc000 } as const;
const FLAG = { ends: 1, begins: 2, unordered: 4, immediate: 8 } as const;

export const DATA_HEADER = 16;
export const MAX_FRAGMENT = MTU - COMMON_HEADER - DATA_HEADER;

/**
 * A transmission sequence number. It has 32 bits on the wire, and is kept extended so that it never wraps.
 */
export type Tsn = number;

export function extendTsn(tsn: Tsn, near: Tsn): Tsn {
  return near + ((tsn - near) | 0);
}

export function chunk(type: number, value: Buffer = Buffer.alloc(0), flags = 0): Tlv {
  return { tag: (type << 8) | flags, value };
}

export function typeOf({ tag }: Tlv): number {
  return tag >> 8;
}

/** Writes values as 32-bit words, each taken modulo 2³². */
export function words(values: readonly number[]): Buffer {
  const bytes = Buffer.allocUnsafe(4 * values.length);
  for (const [index, value] of values.entries()) bytes.writeUInt32BE(value >>> 0, 4 * index);
  return bytes;
}

type Pair = [number, number];

const joined = ([high, low]: Pair): number => (high << 16) | low;

function readPairs(bytes: Buffer, start: number, count: number): Pair[] {
  return Array.from({ length: count }, (_, index) => [
    bytes.readUInt16BE(start + 4 * index),
    bytes.readUInt16BE(start + 4 * index + 2),
  ]);
}

export interface Data {
  tsn: Tsn;
  stream: number;
  /** The message's sequence number in its stream. */
  ssn: number;
  /** The payload protocol identifier. */
  ppid: number;
  payload: Buffer;
  begins: boolean;
  ends: boolean;
  unordered: boolean;
  /** The I bit, by which the sender asks for a SACK without delay. */
  immediate: boolean;
}

export function readData({ tag, value }: Tlv): Data | undefined {
  if (value.length <= 12) return undefined;
  return {
    tsn: value.readUInt32BE(0),
    stream: value.readUInt16BE(4),
    ssn: value.readUInt16BE(6),
    ppid: value.readUInt32BE(8),
    payload: value.subarray(12),
    begins: (tag & FLAG.begins) !== 0,
    ends: (tag & FLAG.ends) !== 0,
    unordered: (tag & FLAG.unordered) !== 0,
    immediate: (tag & FLAG.immediate) !== 0,
  };
}

export function writeData(data: Data): Tlv {
  const flags =
    (data.begins ? FLAG.begins : 0) |
    (data.ends ? FLAG.ends : 0) |
    (data.unordered ? FLAG.unordered : 0) |
    (data.immediate ? FLAG.immediate : 0);
  const header = words([data.tsn, joined([data.stream, data.ssn]), data.ppid]);
  return chunk(CHUNK.data, Buffer.concat([header, data.payload]), flags);
}

export interface Sack {
  cumulative: Tsn;
  window: number;
  /**
   * The gap ack blocks: the first and last TSN of each run received beyond `cumulative`, as offsets from it.
   */
  gaps: Pair[];
  duplicates: Tsn[];
}

/** Reads a SACK, except for its list of duplicates, which Weir does not use. */
export function readSack({ value }: Tlv): Omit<Sack, 'duplicates'> | undefined {
  if (value.length < 12) return undefined;
  const count = value.readUInt16BE(8);
  if (value.length < 12 + 4 * count) return undefined;
  return {
    cumulative: value.readUInt32BE(0),
    window: value.readUInt32BE(4),
    gaps: readPairs(value, 12, count),
  };
}

export function writeSack({ cumulative, window, gaps, duplicates }: Sack): Tlv {
  const counts = joined([gaps.length, duplicates.length]);
  return chunk(CHUNK.sack, words([cumulative, window, counts, ...gaps.map(joined), ...duplicates]));
}

export interface ForwardTsn {
  cumulative: Tsn;
  /** Pairs of an ordered stream's id and the last stream sequence number that is skipped on it. */
  skipped: Pair[];
}

export function readForwardTsn({ value }: Tlv): ForwardTsn | undefined {
  if (value.length < 4) return undefined;
  return { cumulative: value.readUInt32BE(0), skipped: readPairs(value, 4, (value.length >> 2) - 1) };
}

export function writeForwardTsn({ cumulative, skipped }: ForwardTsn): Tlv {
  return chunk(CHUNK.forwardTsn, words([cumulative, ...skipped.map(joined)]));
}

/** The fields of an INIT or INIT ACK chunk. */
export interface Init {
  tag: number;
  window: number;
  outboundStreams: number;
  inboundStreams: number;
  firstTsn: Tsn;
  partialReliability: boolean;
  cookie?: Buffer;
}

export function readInit(value: Buffer): Init | undefined {
  const parameters = value.length >= 16 && readTlvs(value.subarray(16));
  if (!parameters) return undefined;
  const find = (type: number) => parameters.find(({ tag }) => tag === type)?.value;
  const init = {
    tag: value.readUInt32BE(0),
    window: value.readUInt32BE(4),
    outboundStreams: value.readUInt16BE(8),
    inboundStreams: value.readUInt16BE(10),
    firstTsn: value.readUInt32BE(12),
    partialReliability: Boolean(
      find(PARAMETER.forwardTsn) ?? find(PARAMETER.extensions)?.includes(CHUNK.forwardTsn),
    ),
    cookie: find(PARAMETER.cookie),
  };
  return init.tag && init.outboundStreams && init.inboundStreams ? init : undefined;
}

export function writeInit(init: Init): Buffer {
  const { cookie, partialReliability } = init;
  const extensions = partialReliability ? [CHUNK.reconfig, CHUNK.forwardTsn] : [CHUNK.reconfig];
  const parameters: Tlv[] = [{ tag: PARAMETER.extensions, value: Buffer.from(extensions) }];
  if (partialReliability) parameters.push({ tag: PARAMETER.forwardTsn, value: Buffer.alloc(0) });
  if (cookie) parameters.push({ tag: PARAMETER.cookie, value: cookie });
  const value = writeTlvs(parameters, 16);
  value.set(
    words([init.tag, init.window, joined([init.outboundStreams, init.inboundStreams]), init.firstTsn]),
  );
  return value;
}
