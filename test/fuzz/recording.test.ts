import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Muxer } from '../../src/recording/matroska/muxer.ts';
import { audioCodecFor } from '../../src/recording/payload/audio.ts';
import { videoDepacketiserFor } from '../../src/recording/payload/video.ts';
import { hex } from '../support/packets.ts';
import { bytes, damaged, forAll } from '../support/properties.ts';

const video = (codec) => () => videoDepacketiserFor({ codec, parameters: {} });
const audio = (codec) => () => audioCodecFor({ codec, clockRate: 48_000, channels: 2 }).depacketise;

test.each([
  ['VP8', video('vp8'), '90e0 8001 01 20 100200 9d012a 4001 f000 1122'],
  ['VP9', video('vp9'), 'ae 8001 00 05 18 0140 00f0 01 04 01 82 498342 00 13f0 0ef6 1122'],
  ['AV1', video('av1'), '28 0c 08 000000043cffbc6af94040 30 1011'],
  ['H.264', video('h264'), '18 0008 6742c00bda0a3e40 0004 68ce3c80 0003 658884'],
  [
    'H.265',
    video('h265'),
    '6001 0003 40010c 001b 42010101600000030090000003000003001ea020810596566924ca 0003 4401c1 0003 2801af',
  ],
  ['Opus', audio('opus'), 'fb 82 02 1122 3344'],
  ['L16', audio('l16'), '0001 0002'],
])(
  'the %s depacketiser takes or refuses any payloads, and the muxer takes its frames',
  (_, create, sample) => {
    expect(create()([hex(sample)]).header).toBeDefined();
    const payload = fc
      .oneof(damaged(fc.constant(hex(sample))), bytes(1, 40))
      .filter(({ length }) => length > 0);
    const outcomes = new Set();
    forAll(fc.array(payload, { minLength: 1, maxLength: 3 }), (payloads) => {
      const frame = create()(payloads.map((each) => Buffer.from(each)));
      outcomes.add(typeof frame);
      if (!frame.header) return;
      const muxer = new Muxer({ write: () => {} });
      muxer.tracks.video = frame.header;
      muxer.write([{ kind: 'video', time: 0, duration: 1, key: true, data: frame.data }]);
      muxer.finish();
    });
    expect(outcomes).toEqual(new Set(['object', 'string']));
  },
);
