/** The ids of the elements that Weir writes (RFC 8794 §11.2 and §11.3, RFC 9559 §5.1). */
const ID = {
  EBML: 0x1a45dfa3,
  DocType: 0x4282,
  DocTypeVersion: 0x4287,
  DocTypeReadVersion: 0x4285,
  Void: 0xec,
  Segment: 0x18538067,
  SeekHead: 0x114d9b74,
  Seek: 0x4dbb,
  SeekID: 0x53ab,
  SeekPosition: 0x53ac,
  Info: 0x1549a966,
  TimestampScale: 0x2ad7b1,
  Duration: 0x4489,
  MuxingApp: 0x4d80,
  WritingApp: 0x5741,
  Tracks: 0x1654ae6b,
  TrackEntry: 0xae,
  TrackNumber: 0xd7,
  TrackUID: 0x73c5,
  TrackType: 0x83,
  FlagLacing: 0x9c,
  DefaultDuration: 0x23e383,
  Language: 0x22b59c,
  CodecID: 0x86,
  CodecPrivate: 0x63a2,
  Video: 0xe0,
  PixelWidth: 0xb0,
  PixelHeight: 0xba,
  Audio: 0xe1,
  SamplingFrequency: 0xb5,
  Channels: 0x9f,
  BitDepth: 0x6264,
  Cluster: 0x1f43b675,
  Timestamp: 0xe7,
  SimpleBlock: 0xa3,
  Cues: 0x1c53bb6b,
  CuePoint: 0xbb,
  CueTime: 0xb3,
  CueTrackPositions: 0xb7,
  CueTrack: 0xf7,
  CueClusterPosition: 0xf1,
};

type Name = keyof typeof ID;

/** The size of an element that is still growing (RFC 8794 §6.2). */
const UNKNOWN_SIZE = Buffer.from('01ffffffffffffff', 'hex');

export function idOf(name: Name): Buffer {
  return bigEndian(ID[name]);
}

/** An element that holds `parts`, end to end. */
export function element(name: Name, parts: readonly Uint8Array[]): Buffer {
  const size = parts.reduce((sum, { length }) => sum + length, 0);
  let width = 1;
  while (size >= 2 ** (7 * width) - 1) width++;
  return Buffer.concat([idOf(name), variableInteger(size, width), ...parts]);
}

/**
 * An element's id and size without its content. It is equally long for any size, so it can be written over.
 */
export function elementStart(name: Name, size: number | undefined): Buffer {
  return Buffer.concat([idOf(name), size === undefined ? UNKNOWN_SIZE : variableInteger(size, 8)]);
}

export function unsigned(name: Name, value: number): Buffer {
  return element(name, [bigEndian(value)]);
}

export function float(name: Name, value: number): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeDoubleBE(value);
  return element(name, [bytes]);
}

export function text(name: Name, value: string): Buffer {
  return element(name, [Buffer.from(value)]);
}

/** A Void element of exactly `length` bytes, which must be at least 9. */
export function filler(length: number): Buffer {
  return Buffer.concat([elementStart('Void', length - 9)], length);
}

/** RFC 8794 §4. */
function variableInteger(value: number, width: number): Buffer {
  const bytes = bigEndian(value, width);
  bytes[0] = (bytes[0] as number) | (0x100 >> width);
  return bytes;
}

function bigEndian(value: number, leastWidth = 1): Buffer {
  const bytes: number[] = [];
  for (let rest = value; rest > 0 || bytes.length < leastWidth; rest = Math.floor(rest / 256))
    bytes.unshift(rest % 256);
  return Buffer.from(bytes);
}
