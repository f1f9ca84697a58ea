import { EXTENSION_URI } from '../../src/wire/extensions.ts';
import { line } from './sim-room.ts';

export const DESCRIPTOR_ID = 5;
export const DESCRIPTOR = `extmap:${DESCRIPTOR_ID} ${EXTENSION_URI.dependencyDescriptor}`;
const LAYERS = [0, 1, 2];
/** Each spatial layer with each temporal one. They serve both as templates and as decode targets. */
const ALL = LAYERS.flatMap((spatial) => LAYERS.map((temporal) => ({ spatial, temporal })));

export const videoLine = (codec, ...more) =>
  line(
    'video PORT RTP/AVPF 96',
    'rtcp-mux',
    `rtpmap:96 ${codec}/90000`,
    'rtcp-fb:96 nack',
    'rtcp-fb:96 nack pli',
    ...more,
  );

/** Packs [value, width] pairs, most significant bit first. */
function pack(fields) {
  const digits = fields.map(([value, width]) => Number(value).toString(2).padStart(width, '0')).join('');
  return Buffer.from(digits.match(/.{1,8}/g).map((byte) => Number.parseInt(byte.padEnd(8, '0'), 2)));
}

/**
 * An L3T3 dependency descriptor. That of a key frame has the structure, and no references. A frame that is `alone`
 * is part of its own spatial layer's targets only.
 */
export function descriptor({ start, end, key, spatial, temporal, frameNumber, alone }) {
  const mandatory = [
    [start, 1],
    [end, 1],
    [(60 + 3 * spatial + temporal) % 64, 6],
    [frameNumber & 0xffff, 16],
  ];
  const indication = (frame, target) =>
    frame.spatial > target.spatial || frame.temporal > target.temporal ? 0 : frame.temporal === 0 ? 2 : 3;
  const own = (target) => [target.spatial === spatial ? indication({ spatial, temporal }, target) : 0, 2];
  if (!key) return pack(alone ? [...mandatory, [0b00100, 5], ...ALL.map(own)] : mandatory);
  return pack([
    ...mandatory,
    [0b10010, 5],
    [60, 6],
    [ALL.length - 1, 5],
    ...ALL.map((each, index) => [index === ALL.length - 1 ? 3 : each.temporal === 2 ? 2 : 1, 2]),
    ...ALL.flatMap((frame) => ALL.map((target) => [indication(frame, target), 2])),
    ...ALL.map(() => [0b1_0010_0, 6]),
    [0, 3],
    [1, 1],
    ...LAYERS.flatMap((layer) => [
      [(320 << layer) - 1, 16],
      [(180 << layer) - 1, 16],
    ]),
    [0, 2],
  ]);
}

/** A VP9 payload descriptor in non-flexible mode. Only the base temporal layer has switching points. */
function vp9Header({ start, end, key, isKeyPicture, spatial, temporal, picture, baseIndex, alone }) {
  return pack([
    ...[1, !isKeyPicture, 1, 0, start, end, key, alone].map((flag) => [flag, 1]),
    ...[
      [0x8000 | (picture & 0x7fff), 16],
      [temporal, 3],
      [temporal === 0, 1],
      [spatial, 3],
      [spatial > 0 && !alone, 1],
      [baseIndex & 0xff, 8],
    ],
    ...(key
      ? [
          [0b010_1_0000, 8],
          ...LAYERS.flatMap((layer) => [
            [320 << layer, 16],
            [180 << layer, 16],
          ]),
        ]
      : []),
  ]);
}

/**
 * An L3T3 encoder at 25 pictures a second, whose sizes take about 100, 300 and 700 kbit/s. It describes its layers by
 * the dependency descriptor, and if `vp9` is set by VP9's payload descriptor too. Otherwise the payload says nothing.
 * With `keyOnly` it is L3T3_KEY, whose spatial layers depend on each other only in key pictures.
 */
export function scalableCamera(
  client,
  { vp9 = false, keyOnly = false, ssrc = 1, frameNumber = 65_400, picture = 32_700, rid } = {},
) {
  const self = { needsKey: true, keyFrames: 0, top: 2, picture, sent: new Map(), lose: () => false };
  let [sequence, phase, baseIndex] = [0, 0, picture];
  self.stop = client.room.network.every(40, () => {
    const isKeyPicture = self.needsKey;
    self.needsKey = false;
    self.keyFrames += isKeyPicture;
    phase = isKeyPicture ? 0 : phase + 1;
    const picture = ++self.picture;
    const temporal = [0, 2, 1, 2][phase % 4];
    if (temporal === 0) baseIndex++;
    const back = isKeyPicture ? 0 : [4, 1, 2, 1][phase % 4];
    const alone = keyOnly && !isKeyPicture;
    for (let spatial = 0; spatial <= self.top; spatial++, frameNumber++) {
      for (let part = 0; part < 2 ** spatial; part++) {
        const [start, end, key] = [part === 0, part === 2 ** spatial - 1, isKeyPicture && spatial === 0];
        const facts = {
          start,
          end,
          key,
          isKeyPicture,
          spatial,
          temporal,
          picture,
          baseIndex,
          frameNumber,
          alone,
        };
        const payload = Buffer.alloc(450, 0x51);
        if (vp9) payload.set(vp9Header(facts));
        payload.set([picture >> 8, picture, spatial, temporal, back, part, alone], 40);
        const extensions = {
          ...(rid && { 2: Buffer.from(rid) }),
          [DESCRIPTOR_ID]: descriptor(facts),
        };
        const marker = end && spatial === self.top;
        const packet = {
          ssrc,
          sequence,
          timestamp: 3600 * picture,
          payloadType: 96,
          marker,
          extensions,
          payload,
        };
        self.sent.set(sequence, packet);
        sequence = (sequence + 1) & 0xffff;
        if (!self.lose(facts)) client.sendRtp(packet);
      }
    }
  });
  client.onRtcp = ({ packets }) => {
    for (const { type, media, sequences } of packets) {
      if (media !== ssrc) continue;
      if (type === 'pli') self.needsKey = true;
      if (type === 'nack') for (const each of sequences) client.sendRtp(self.sent.get(each));
    }
  };
  return self;
}

/** The pictures in what a viewer got. One is `whole` if it can be decoded and its last packet alone has the marker. */
export function picturesOf(packets) {
  const first = packets[0].sequence;
  const ordered = packets.toSorted(
    (a, b) => ((a.sequence - first) & 0xffff) - ((b.sequence - first) & 0xffff),
  );
  const decoded = new Map();
  const groups = new Map();
  for (const packet of ordered)
    groups.set(packet.timestamp, [...(groups.get(packet.timestamp) ?? []), packet]);
  return [...groups.values()].map((parts) => {
    const { payload } = parts.at(-1);
    const [number, spatial, temporal, back] = [payload.readUInt16BE(40), ...payload.subarray(42, 45)];
    const alone = payload[46] === 1;
    const whole =
      parts.length === (alone ? 2 ** spatial : 2 ** (spatial + 1) - 1) &&
      parts.findIndex(({ marker }) => marker) === parts.length - 1 &&
      (back === 0 || decoded.get(number - back)?.includes(spatial));
    if (whole) decoded.set(number, alone ? [spatial] : LAYERS.slice(0, spatial + 1));
    return { number, spatial, temporal, whole, parts };
  });
}
