import { describe, expect, it } from 'vitest';
import { Encoder } from '../../src/audio/encoder.ts';
import { ffmpeg, writeOgg } from './ffmpeg.ts';
import { OPUS, PCMU } from './packets.ts';
import {
  collect,
  decibels,
  difference,
  encode,
  floats,
  framesOf,
  power,
  separate,
  speech,
  tone,
} from './signals.ts';

/** Through ffmpeg's own Opus decoder, which shares no code with libopus. */
function decodeOpus(packets) {
  const head = Buffer.from('OpusHead\x01\x01\0\0\x80\xbb\0\0\0\0\0', 'latin1');
  const tags = Buffer.from(`OpusTags${'\0'.repeat(8)}`);
  const headers = [head, tags].map((payload) => ({ payload, granule: 0 }));
  const ticks = packets[1].timestamp;
  const pages = packets.map(({ payload, timestamp }) => ({ payload, granule: timestamp + ticks }));
  return floats(ffmpeg('-c:a opus -f ogg -i - -f f32le -', writeOgg([...headers, ...pages])));
}

describe('Encoder', { timeout: 60_000 }, () => {
  it.each([
    [20, 960],
    [30, 960],
    [60, 2880],
  ])('makes Opus that ffmpeg decodes, at a ptime of %i', (ptime, ticks) => {
    const packets = encode(tone(440, 48000, 1200), OPUS, { ptime });
    expect(packets[1].timestamp).toBe(ticks);
    const { wanted, rest } = separate(decodeOpus(packets).subarray(9600, 33600), 440, 48000);
    expect(decibels(wanted / 0.045)).toBeCloseTo(0, 0);
    expect(decibels(rest / wanted)).toBeLessThan(-28);
  });

  it('makes L16 that ffmpeg decodes, in packets that fit the path', () => {
    const packets = encode(tone(440, 48000, 400), { codec: 'l16', clockRate: 44100, channels: 2 });
    expect(packets[1]).toMatchObject({ timestamp: 300, payload: { length: 1200 } });
    const bytes = Buffer.concat(packets.map((p) => p.payload));
    const right = floats(ffmpeg('-f s16be -ar 44100 -ac 2 -i - -af pan=mono|c0=c1 -f f32le -', bytes));
    const { wanted, rest } = separate(right.subarray(4410, 8820), 440, 44100);
    expect(decibels(wanted / 0.045)).toBeCloseTo(0, 1);
    expect(decibels(rest / wanted)).toBeLessThan(-60);
  });

  it.each([12_000, 32_000, 64_000])('keeps near %i bit/s', (bitrate) => {
    const packets = encode(speech(), OPUS, { bitrate });
    const actual = (400 * packets.reduce((sum, p) => sum + p.payload.length, 0)) / packets.length;
    expect(actual / bitrate).toBeGreaterThan(0.7);
    expect(actual / bitrate).toBeLessThan(1.1);
  });

  it('sends nothing in silence under DTX, and marks the packet after it', () => {
    const packets = encode(tone(440, 48000, 1100).fill(0, 4800, 48000), PCMU, { dtx: true });
    expect(packets).toHaveLength(20);
    expect(packets.filter((p) => p.marker).map((p) => p.timestamp)).toEqual([0, 8000]);
  });

  it.each([
    [OPUS, 40],
    [PCMU, 30],
  ])('gives a copy of a $codec encoder the very same output', (format, ptime) => {
    const outputs = [[], []];
    const [shared, own] = outputs.map(
      (out) => new Encoder({ format, rate: 48000, ptime, dtx: false }, collect(out)),
    );
    const frames = framesOf(tone(440, 48000, 600));
    for (const frame of frames.slice(0, 11)) shared.write(frame);
    outputs[0].length = 0;
    own.copyFrom(shared);
    for (const frame of frames.slice(11)) for (const encoder of [shared, own]) encoder.write(frame);
    expect(outputs[1].length).toBeGreaterThan(8);
    expect(outputs[1]).toEqual(outputs[0]);
  });

  it('lets a listener return to a shared encoder with no more error than the codec makes anyway', () => {
    const voice = speech();
    const other = tone(300, 48000, 1000);
    const shared = encode(
      voice.map((x, i) => x + (other[i] ?? 0)),
      OPUS,
    );
    const own = encode(voice, OPUS);
    const stayed = decodeOpus(shared);
    const lookahead = 312;
    for (const at of [60, 75, 90]) {
      const moved = decodeOpus([...own.slice(0, at), ...shared.slice(at)]);
      const error = (sound) =>
        decibels(power(difference(sound.slice(960 * at, 960 * (at + 3)), voice.slice(960 * at - lookahead))));
      expect(error(moved)).toBeLessThan(error(stayed) + 1);
    }
  });

  it('refuses a format that it cannot make, and use after close', () => {
    const make = (format) => new Encoder({ format, rate: 8000, ptime: 20, dtx: false }, () => {});
    expect(() => make({ ...PCMU, codec: 'g729' })).toThrow('Cannot transcode g729/8000/1');
    const encoder = make(OPUS);
    encoder.close();
    encoder.close();
    expect(() => encoder.write(new Float32Array(160))).toThrow('closed');
  });
});

it('an encoder that is closed by the taker of a payload makes no more of that frame', () => {
  let payloads = 0;
  const format = { codec: 'opus', clockRate: 48000, channels: 2 };
  const encoder = new Encoder({ format, rate: 48000, ptime: 10, dtx: false }, () => {
    payloads++;
    encoder.close();
  });
  encoder.write(new Float32Array(960));
  expect(payloads).toBe(1);
});
