import { readSequenceHeader } from '../../wire/payload/av1-sequence-header.ts';
import { MAX_CODEC_PRIVATE, type TrackHeader } from '../matroska/muxer.ts';
import type { Depacketiser } from './depacketiser.ts';

/** The bits of the aggregation header. */
const CONTINUES_OBU = 0x80;
const OBU_CONTINUES = 0x40;
/** The bits of an OBU's header. */
const HAS_EXTENSION = 0x04;
const HAS_SIZE = 0x02;

const SEQUENCE_HEADER = 1;
const FRAME_HEADER = 3;
const FRAME = 6;
/** Temporal delimiters, tile lists and padding, which Matroska leaves out. */
const UNSTORED = [2, 8, 15];

interface Obu {
  type: number;
  body: Buffer;
  /** The whole OBU, with the size field that RTP omits and Matroska needs. */
  stored: Buffer;
}

/** RTP Payload Format for AV1, §4.4 and §5. The frame is one temporal unit, with all of its layers. */
export const depacketiseAv1: Depacketiser = (payloads) => {
  const obus = joinElements(payloads)
    ?.map(readObu)
    .filter(({ type }) => !UNSTORED.includes(type));
  if (!obus) return 'broken';
  const picture = obus.find(({ type }) => type === FRAME || type === FRAME_HEADER);
  if (!picture) return 'none';
  const sequence = obus.find(({ type }) => type === SEQUENCE_HEADER);
  // A key frame has show_existing_frame and frame_type of 0 (AV1 §5.9.2).
  const isKey = sequence && (picture.body[0] ?? 0xff) >> 5 === 0;
  const data = Buffer.concat(obus.map(({ stored }) => stored));
  return { data, header: isKey ? trackHeader(sequence) : undefined };
};

/** Splits each payload into OBU elements, and joins the fragments. Undefined if a fragment is missing. */
function joinElements(payloads: readonly Buffer[]): Buffer[] | undefined {
  const obus: Buffer[][] = [];
  let isOpen = false;
  for (const payload of payloads) {
    const flags = payload.readUInt8(0);
    if (isOpen !== ((flags & CONTINUES_OBU) !== 0)) return undefined;
    // If the header counts the elements, the last has no length field.
    const count = (flags >> 4) & 3;
    for (let at = 1, number = 1; at < payload.length; number++) {
      const [length, start] = number === count ? [payload.length - at, at] : readLeb128(payload, at);
      at = start + length;
      if (at > payload.length) return undefined;
      if (number > 1 || !isOpen) obus.push([]);
      obus.at(-1)?.push(payload.subarray(start, at));
    }
    isOpen = (flags & OBU_CONTINUES) !== 0;
  }
  return isOpen ? undefined : obus.map((parts) => Buffer.concat(parts)).filter(({ length }) => length > 0);
}

/** AV1 §5.3. */
function readObu(obu: Buffer): Obu {
  const first = obu.readUInt8(0);
  const headerEnd = first & HAS_EXTENSION ? 2 : 1;
  const body = obu.subarray(first & HAS_SIZE ? readLeb128(obu, headerEnd)[1] : headerEnd);
  const header = Buffer.from([first | HAS_SIZE, ...obu.subarray(1, headerEnd), ...leb128(body.length)]);
  return { type: (first >> 3) & 0x0f, body, stored: Buffer.concat([header, body]) };
}

function trackHeader({ body, stored }: Obu): TrackHeader | undefined {
  const sequence = readSequenceHeader(body);
  if (!sequence) return undefined;
  const { width, height, configuration } = sequence;
  const codecPrivate = Buffer.concat([configuration, stored]);
  return codecPrivate.length > MAX_CODEC_PRIVATE
    ? undefined
    : { codecId: 'V_AV1', codecPrivate, width, height };
}

/** Returns the value, and the offset after it (AV1 §4.10.5). */
function readLeb128(bytes: Buffer, start: number): [number, number] {
  let value = 0;
  for (let index = 0; index < 8; index++) {
    const byte = bytes[start + index] ?? 0;
    value += (byte & 0x7f) * 128 ** index;
    if (byte < 0x80) return [value, start + index + 1];
  }
  return [value, start + 8];
}

function leb128(value: number): number[] {
  return value < 0x80 ? [value] : [0x80 | (value & 0x7f), ...leb128(value >> 7)];
}
