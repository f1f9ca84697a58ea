import { describe, expect, it } from 'vitest';
import { decodeALaw, decodeMuLaw, encodeALaw, encodeMuLaw } from '../../src/audio/codecs/g711.ts';
import { CEILING, GainRamp, Limiter } from '../../src/audio/dsp/gain.ts';
import { levelOf } from '../../src/audio/dsp/level.ts';
import { Resampler } from '../../src/audio/dsp/resampler.ts';
import { SampleQueue } from '../../src/audio/pcm.ts';
import { ffmpeg } from './ffmpeg.ts';
import { decibels, framesOf, power, separate, steepest, tone } from './signals.ts';

describe.each([
  ['mulaw', encodeMuLaw, decodeMuLaw],
  ['alaw', encodeALaw, decodeALaw],
])('G.711 %s', (law, encode, decode) => {
  it('decodes every code as ffmpeg does', () => {
    const codes = Array.from({ length: 256 }, (_, code) => code);
    const theirs = ffmpeg(`-f ${law} -i - -f s16le -`, Buffer.from(codes));
    expect(codes.map(decode)).toEqual(codes.map((code) => theirs.readInt16LE(2 * code)));
  });

  it('encodes as ffmpeg does, but for rounding at the edge of a step', () => {
    const samples = new Int16Array(65536).map((_, i) => i - 32768);
    const theirs = ffmpeg(`-f s16le -i - -f ${law} -`, Buffer.from(samples.buffer));
    const levels = [...new Set(Array.from({ length: 256 }, (_, code) => decode(code)))].sort((a, b) => a - b);
    const rank = (code) => levels.indexOf(decode(code));
    const apart = [...samples].map((x, i) => Math.abs(rank(encode(x)) - rank(theirs[i])));
    expect(apart.filter((steps) => steps > 1)).toEqual([]);
    expect(apart.filter((steps) => steps === 1).length / 65536).toBeLessThan(0.02);
    expect(levels.map((level) => decode(encode(level)))).toEqual(levels);
  });
});

describe.each([
  [48000, 8000],
  [8000, 48000],
  [44100, 48000],
  [48000, 44100],
  [16000, 48000],
  [11111, 48000],
  [192000, 8000],
])('resampling %i Hz to %i Hz', (from, to) => {
  const nyquist = Math.min(from, to) / 2;
  const tens = (hertz) => 10 * Math.ceil(hertz / 10);
  function convert(hertz) {
    const resampler = new Resampler(from, to);
    const out = new SampleQueue();
    for (const piece of framesOf(tone(hertz, from, 150, 1), 97)) resampler.convert(piece, piece.length, out);
    return out.data.slice(to / 50, to / 50 + to / 10);
  }

  it('keeps the passband flat and its images below -60 dB', () => {
    for (const share of [0.03, 0.3, 0.6, 0.84, 0.9, 0.99]) {
      const hertz = tens(share * nyquist);
      const { wanted, rest } = separate(convert(hertz), hertz, to);
      if (share < 0.85) expect(decibels(wanted / 0.5)).toBeCloseTo(0, 1);
      expect(decibels(rest / 0.5)).toBeLessThan(-60);
    }
  });

  if (from < to) return;
  it('keeps aliases below -60 dB', () => {
    for (let above = 10; nyquist + above < from / 2; above *= 1.5) {
      expect(decibels(power(convert(nyquist + above)) / 0.5)).toBeLessThan(-60);
    }
  });
});

it('measures levels against a full-scale square wave', () => {
  const square = tone(1000, 8000, 20).map((x) => (x < 0 ? -1 : 1));
  const sines = [1, 0.01, 1e-9, 0].map((amplitude) => tone(1000, 8000, 20, amplitude));
  expect([square, ...sines].map((frame) => levelOf(frame))).toEqual([0, 3, 43, 127, 127]);
});

it('limits without clipping, and then lets go', () => {
  const limiter = new Limiter(48000);
  const loud = tone(440, 48000, 200, 3);
  const soft = tone(440, 48000, 4000);
  for (const frame of [...framesOf(loud), ...framesOf(soft)]) limiter.apply(frame);
  expect(Math.max(...loud.map(Math.abs))).toBeCloseTo(CEILING, 5);
  const { wanted, rest } = separate(loud.subarray(4800), 440, 48000);
  expect(decibels(rest / wanted)).toBeLessThan(-50);
  expect(soft.slice(-960)).toEqual(tone(440, 48000, 4000).slice(-960));
});

it('changes gain without a step', () => {
  const ramp = new GainRamp();
  const signal = new Float32Array(4 * 960).fill(1);
  for (const [n, frame] of framesOf(signal).entries()) {
    ramp.target = [1, 1, 0.5, 0][n];
    expect(ramp.isOff).toBe(false);
    ramp.apply(frame);
  }
  expect(steepest(signal)).toBeCloseTo(1 / 960, 6);
  expect([signal[1000], signal[2879], signal.at(-1), ramp.isOff]).toEqual([1, 0.5, 0, true]);
});
