import { expect, it } from 'vitest';
import { G722Decoder, G722Encoder } from '../../src/audio/codecs/g722.ts';
import { SampleQueue, toInt16 } from '../../src/audio/pcm.ts';
import { Memory } from '../../src/wire/datagram.ts';
import { seededRandom } from '../support/random.ts';
import { ffmpeg } from './ffmpeg.ts';
import { framesOf } from './signals.ts';

const int16 = (bytes) => new Int16Array(Uint8Array.from(bytes).buffer);

const SOURCES = {
  speech: 'flite=text=Seven,engineers,are,on,the,line:voice=slt',
  'a loud sweep': 'aevalsrc=0.9*sin(2*PI*4000*t*t):s=16000:d=1',
  noise: 'anoisesrc=r=16000:d=1:a=0.5:seed=1',
};

function encode(samples) {
  const encoder = new G722Encoder(20);
  const out = new Memory(Buffer.alloc(160));
  const frames = framesOf(
    Float32Array.from(samples, (sample) => sample / 32768),
    320,
  );
  return Buffer.concat(frames.map((frame) => Buffer.from(out.bytes.subarray(0, encoder.encode(frame, out)))));
}

function decode(bytes) {
  const out = new SampleQueue();
  new G722Decoder().decode(new Memory(bytes), bytes.length, out);
  return Int16Array.from(out.data.subarray(0, out.length), toInt16);
}

const firstDifference = (ours, theirs) => ours.findIndex((value, i) => value !== theirs[i]);

it.each(Object.keys(SOURCES))('encodes and decodes %s bit for bit as ffmpeg does', (name) => {
  const pcm = ffmpeg(`-f lavfi -i ${SOURCES[name].replaceAll(',', '_')} -ar 16000 -f s16le -`);
  const theirs = ffmpeg('-f s16le -ar 16000 -i - -f g722 -', pcm);
  const ours = encode(int16(pcm));
  expect(ours.length).toBeGreaterThanOrEqual(8000);
  expect(firstDifference(ours, theirs)).toBe(-1);
  expect(firstDifference(decode(theirs), int16(ffmpeg('-f g722 -i - -f s16le -', theirs)))).toBe(-1);
});

it('decodes arbitrary bytes as ffmpeg does', () => {
  const random = seededRandom(1);
  const bytes = Buffer.from(Array.from({ length: 16_000 }, () => 256 * random()));
  expect(firstDifference(decode(bytes), int16(ffmpeg('-f g722 -i - -f s16le -', bytes)))).toBe(-1);
});
