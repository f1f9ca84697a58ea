import { execFileSync } from 'node:child_process';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { readVideoHeader } from '../../../src/wire/payload/video.ts';
import { ABSENT, VideoHeader } from '../../../src/wire/payload/video-header.ts';
import { hex, rtp, viewRtp } from '../../support/packets.ts';
import { requirePeer } from '../../support/peers.ts';
import { bytes, damaged, forAll } from '../../support/properties.ts';

function read(codec, packet) {
  const header = new VideoHeader();
  readVideoHeader(header, codec, packet);
  return header;
}

const readPayload = (codec, payload) => read(codec, viewRtp(rtp({ payload })));

/** Twelve frames from GStreamer, as headers with each packet's frame number. */
function encode(codec, pipeline) {
  const source = 'videotestsrc num-buffers=12 ! video/x-raw,format=I420,width=176,height=144,framerate=25/1';
  const words = `-q ${source} ! ${pipeline} mtu=400 timestamp-offset=0 ! rtpstreampay ! fdsink`.split(' ');
  const output = execFileSync(requirePeer('gst-launch-1.0'), words);
  const headers = [];
  for (let at = 0; at < output.length; at += 2 + output.readUInt16BE(at)) {
    const packet = viewRtp(output.subarray(at + 2, at + 2 + output.readUInt16BE(at)));
    headers.push({ ...read(codec, packet), frame: Math.round(packet.timestamp / 3600) });
  }
  return headers;
}

const framesWith = (headers, field) => headers.filter((header) => header[field]).map(({ frame }) => frame);
const VPX = 'deadline=1 keyframe-max-dist=5 lag-in-frames=0';

test.each([
  ['vp8', 15],
  ['vp8', 7],
  ['vp9', 15],
])("GStreamer's %s has its key frames and %d-bit picture ids found", (codec, bits) => {
  const headers = encode(codec, `${codec}enc ${VPX} ! rtp${codec}pay picture-id-mode=${bits}-bit`);
  expect(framesWith(headers, 'key')).toEqual([0, 5, 10]);
  expect(headers[0].pixels).toBe(176 * 144);
  expect(headers.map(({ pictureId }) => (pictureId - headers[0].pictureId) & (2 ** bits - 1))).toEqual(
    headers.map(({ frame }) => frame),
  );
});

/** The NAL units of six frames from x264, with a key frame in every five. */
function x264(size, options) {
  const input = `-v error -f lavfi -i testsrc=size=${size} -frames:v 6 -c:v libx264 -g 5 -sc_threshold 0`;
  const output = execFileSync(requirePeer('ffmpeg'), `${input} ${options} -f h264 -`.split(' '));
  return output
    .toString('latin1')
    .split('\0\0\x01')
    .slice(1)
    .map((unit) => Buffer.from(unit, 'latin1'));
}

test.each([
  ['320x180', '-pix_fmt yuv420p -profile:v baseline -slices 3', 320 * 192],
  ['176x144', '-pix_fmt yuv420p -profile:v high -x264-params cqm=jvt', 176 * 144],
  ['64x64', '-pix_fmt yuv444p -flags +ildct', 64 * 64],
])("x264's parameter sets and IDR pictures are found at %s with %s", (size, options, pixels) => {
  const headers = x264(size, options).map((unit) => readPayload('h264', unit));
  expect(headers.filter(({ key }) => key).map((header) => header.pixels)).toEqual([pixels, pixels]);
  expect(headers.filter(({ idr }) => idr)).toHaveLength(2);
});

const KEY_VP8 = '90 f0 8001 02 05 10 02 00 9d012a 4001 b400';

test.each([
  ['h264', '78 0002 0910 0004 6742c01e 0002 68ce', { key: true }],
  ['h264', '78 0002 0910 0009 6742c01e', { key: false }],
  ['h264', '7c 85 88', { key: false, idr: true }],
  ['h264', '7c 05 88', { idr: false }],
  ['vp8', KEY_VP8, { key: true, pixels: 320 * 180, pictureId: 1, baseIndex: 2, keyIndex: 5, keyIndexAt: 5 }],
  [
    'vp8',
    '90 e0 11 07 a0 01',
    { temporal: 2, layerSync: true, pictureId: 0x11, baseIndex: 7, keyIndexAt: ABSENT },
  ],
  ['vp8', '90 10 e3 01', { temporal: 0, layerSync: false, keyIndex: 3 }],
  ['vp8', '11 10 02 00 9d012a 4001 b400', { key: false }],
  ['vp8', '90 f0 8001 02', { pictureIdAt: ABSENT }],
  ['vp9', 'a8 05 00 07 82', { key: true, pictureId: 5, baseIndex: 7 }],
  ['vp9', 'a8 05 02 07 82', { key: false }],
  // As ffmpeg sends them, without the P bit: a key frame, an inter frame, and the same in profile 3.
  ['vp9', '0c 82 49', { key: true }],
  ['vp9', '0c 86 00', { key: false }],
  ['vp9', '0c b1 24', { key: true }],
  ['vp9', '0c b3 00', { key: false }],
  ['vp9', 'fd 05 52 02 86', { spatial: 1, standsAlone: true }],
  ['h265', '6201 93 af', { key: false, idr: true }],
  ['h265', '6201 13 af', { idr: false }],
  ['vp9', 'ac 05 52 07 82', { spatial: 1, temporal: 2, switchesUp: true, endsFrame: true }],
  ['vp9', 'aa 05 00 07 30 0140 00b4 0280 0168 82', { key: true, pixels: 640 * 360 }],
  ['av1', '18 0a', { key: true }],
  ['av1', '10 32', { key: false }],
  ['av1', '98 0a', { key: false }],
])('%s payload %s reads as %j', (codec, payload, expected) => {
  expect(readPayload(codec, hex(payload))).toMatchObject(expected);
});

test.each(['vp8', 'vp9', 'h264', 'h265', 'av1'])(
  '%s never depends on, or points at, bytes outside its payload',
  (codec) => {
    const valid = fc.constantFrom(
      hex(KEY_VP8),
      hex('a8 05 00 07 82'),
      hex('aa 05 00 07 30 0140 00b4 0280 0168 82'),
      hex('28 0b 08 0000000c c4ff67 36be40 10 30'),
      hex('6001 0003 40010c 0003 2601af'),
      hex('78 000a 67640028ad8481000003 0002 6588'),
    );
    forAll(fc.oneof(bytes(0, 16), damaged(valid)), (payload) => {
      const [header, other] = [0x00, 0xff].map((filler) => {
        const packet = viewRtp(rtp({ payload }));
        packet.memory.bytes.fill(filler, packet.end);
        return read(codec, packet);
      });
      const { key, idr, pixels, temporal, pictureIdAt, baseIndexAt, keyIndexAt } = header;
      expect(other).toMatchObject({ key, idr, pixels, temporal, pictureIdAt, baseIndexAt, keyIndexAt });
      const idEnd = pictureIdAt === ABSENT ? ABSENT : pictureIdAt + (header.pictureIdBits >> 3);
      expect(Math.max(idEnd, baseIndexAt, keyIndexAt)).toBeLessThan(payload.length);
    });
  },
);
