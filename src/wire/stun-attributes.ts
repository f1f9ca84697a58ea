import type { Ecn } from './datagram.ts';

/** The attributes of a Binding exchange under ICE (RFC 8489 §14, RFC 8445 §16.1). */
export interface StunAttributes {
  username?: string;
  priority?: number;
  useCandidate?: true;
  /** ICE-CONTROLLING or ICE-CONTROLLED states the sender's role. The value is its tie-breaker. */
  iceControlling?: bigint;
  iceControlled?: bigint;
  /** XOR-MAPPED-ADDRESS. `ip` is 4 or 16 bytes in network order. */
  mappedAddress?: { ip: Buffer; port: number };
  error?: { code: number; reason: string };
  /** UNKNOWN-ATTRIBUTES, which goes with error 420. */
  unknownAttributes?: number[];
  /**
   * ECN-CHECK (RFC 6679 §7.2.2). A request has no `echo`. In a response, `echo` is the ECN mark that the
   * request arrived with.
   */
  ecnCheck?: { echo?: Ecn };
}

export const STUN_ERROR = {
  badRequest: { code: 400, reason: 'Bad Request' },
  unauthenticated: { code: 401, reason: 'Unauthenticated' },
  unknownAttribute: { code: 420, reason: 'Unknown Attribute' },
  roleConflict: { code: 487, reason: 'Role Conflict' },
} as const;

type Values = Required<StunAttributes>;
type Name = keyof Values;

/**
 * Reads and writes the value of one attribute type. `read` returns undefined for a malformed value. `mask`
 * is the magic cookie followed by the transaction id, with which addresses are XORed.
 */
interface Codec<T> {
  type: number;
  read(value: Buffer, mask: Buffer): T | undefined;
  write(value: T, mask: Buffer): Buffer;
}

const IPV4 = 1;
const IPV6 = 2;

const CODECS: { [N in Name]: Codec<Values[N]> } = {
  username: { type: 0x0006, read: (value) => value.toString(), write: (text) => Buffer.from(text) },
  priority: {
    type: 0x0024,
    read: (value) => (value.length === 4 ? value.readUInt32BE() : undefined),
    write: word,
  },
  useCandidate: {
    type: 0x0025,
    read: (value) => value.length === 0 || undefined,
    write: () => Buffer.alloc(0),
  },
  iceControlling: { type: 0x802a, read: readTieBreaker, write: writeTieBreaker },
  iceControlled: { type: 0x8029, read: readTieBreaker, write: writeTieBreaker },
  mappedAddress: {
    type: 0x0020,
    read(value, mask) {
      const wellFormed =
        (value[1] === IPV4 && value.length === 8) || (value[1] === IPV6 && value.length === 20);
      if (!wellFormed) return undefined;
      return { ip: xor(value.subarray(4), mask), port: value.readUInt16BE(2) ^ mask.readUInt16BE() };
    },
    write({ ip, port }, mask) {
      const family = ip.length === 4 ? IPV4 : IPV6;
      return Buffer.concat([word((family << 16) | (port ^ mask.readUInt16BE())), xor(ip, mask)]);
    },
  },
  error: {
    type: 0x0009,
    read(value) {
      if (value.length < 4) return undefined;
      return { code: 100 * (value.readUInt8(2) & 7) + value.readUInt8(3), reason: value.toString('utf8', 4) };
    },
    write: ({ code, reason }) =>
      Buffer.concat([word((Math.floor(code / 100) << 8) | (code % 100)), Buffer.from(reason)]),
  },
  unknownAttributes: {
    type: 0x000a,
    read: (value) => Array.from({ length: value.length >> 1 }, (_, index) => value.readUInt16BE(2 * index)),
    write: (types) => Buffer.from(types.flatMap((type) => [type >> 8, type & 0xff])),
  },
  ecnCheck: {
    type: 0x802d,
    read(value) {
      if (value.length !== 4) return undefined;
      const flags = value.readUInt8(3);
      return flags & 1 ? { echo: ((flags >> 1) & 3) as Ecn } : {};
    },
    write: ({ echo }) => word(echo === undefined ? 0 : (echo << 1) | 1),
  },
};

const NAMES = Object.keys(CODECS) as Name[];
const NAME_OF_TYPE = new Map(NAMES.map((name) => [CODECS[name].type, name]));

export function attributeName(type: number): Name | undefined {
  return NAME_OF_TYPE.get(type);
}

/**
 * Reads an attribute's value into `into`, and returns false if it is malformed. If an attribute is repeated,
 * only the first is used (RFC 8489 §14).
 */
export function readAttribute<N extends Name>(
  into: Partial<Values>,
  name: N,
  value: Buffer,
  mask: Buffer,
): boolean {
  into[name] ??= CODECS[name].read(value, mask);
  return into[name] !== undefined;
}

export function writeAttributes(attributes: Partial<Values>, mask: Buffer): Buffer[] {
  return NAMES.flatMap(<N extends Name>(name: N) => {
    const value: Values[N] | undefined = attributes[name];
    return value === undefined ? [] : attribute(CODECS[name].type, CODECS[name].write(value, mask));
  });
}

/** Serialises one attribute: its type, its length, and its value padded to 32 bits. */
export function attribute(type: number, value: Buffer): Buffer {
  return Buffer.concat([word((type << 16) | value.length), value], 4 + ((value.length + 3) & ~3));
}

export function word(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value >>> 0);
  return bytes;
}

function xor(bytes: Buffer, mask: Buffer): Buffer {
  return Buffer.from(Array.from(bytes, (byte, index) => byte ^ mask.readUInt8(index)));
}

function readTieBreaker(value: Buffer): bigint | undefined {
  return value.length === 8 ? value.readBigUInt64BE() : undefined;
}

function writeTieBreaker(value: bigint): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64BE(value);
  return bytes;
}
