import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Decoder } from '../../src/audio/decoding/decoder.ts';
import { SILENT } from '../../src/audio/dsp/level.ts';
import { seededRandom } from '../support/random.ts';
import { audioPacket, DTMF, NOISE, OPUS, PCMA, PCMU } from './packets.ts';
import { decibels, difference, encode, power, separate, speech, steepest, tone } from './signals.ts';

const L16 = { codec: 'l16', clockRate: 44100, channels: 2 };
const EPOCH = 1.8e12;
const NONE = { early: 0, late: 0, duplicate: 0, undecodable: 0 };
/** The steepest step of the test tone, with room for a codec's noise. A click is ten times this. */
const SMOOTH = (1.6 * 0.3 * 2 * Math.PI * 440) / 48000;

/** Plays `packets` for `ms`. The sample at index `48 * t` of the result leaves at `phase + t`. */
function play(packets, ms, { phase = 0, floor = SILENT, wanted = () => true } = {}) {
  const discards = { ...NONE };
  const decoder = new Decoder({ rate: 48000, floor, discard: (reason) => discards[reason]++ });
  const queue = packets.toSorted((a, b) => a.arrival - b.arrival);
  const sound = new Float32Array(48 * ms);
  for (let t = 0; t < ms; t += 20) {
    while (queue[0]?.arrival <= t + phase) {
      const p = queue.shift();
      decoder.push(audioPacket({ ...p, arrival: EPOCH + p.arrival }), p.sequence, p.format, p.level);
    }
    decoder.read(EPOCH + t + phase, sound.subarray(48 * t, 48 * (t + 20)), wanted(t));
  }
  decoder.close();
  return { decoder, discards, sound, between: (from, to) => sound.subarray(48 * from, 48 * to) };
}

const steady = (format, ms, options) => encode(tone(440, 48000, ms), format, options);
const onset = (sound, from = 0) => from + sound.subarray(48 * from).findIndex((x) => Math.abs(x) > 0.1) / 48;
const loudness = (samples) => decibels(power(samples) / 0.045);

describe('on a clean network', () => {
  it.each([
    [OPUS, 20],
    [OPUS, 10],
    [OPUS, 120],
    [PCMU, 30],
    [PCMA, 7],
    [L16, 20],
  ])('carries a tone in $codec within 35 ms, encoder included (%#)', (format, ptime) => {
    for (const phase of [0, 1, 10, 19]) {
      const { sound, between, discards, decoder } = play(steady(format, 960, { ptime }), 800, { phase });
      expect(onset(sound) + phase).toBeLessThan(35);
      const { wanted, rest } = separate(between(300, 800), 440, 48000);
      expect(Math.abs(decibels(wanted / 0.045))).toBeLessThan(0.5);
      expect(decibels(rest / wanted)).toBeLessThan(-28);
      expect([discards, decoder.concealed, decoder.level]).toEqual([NONE, 0, expect.closeTo(13.5, -0.2)]);
    }
  });

  it.each([200, -200])('adds no delay in an hour at %i ppm', { timeout: 120_000 }, (ppm) => {
    const discards = [];
    const decoder = new Decoder({ rate: 8000, floor: SILENT, discard: (reason) => discards.push(reason) });
    const [soft, loud] = [0xd0, 0x80].map((code) => audioPacket({ payload: Buffer.alloc(160, code) }));
    const frame = new Float32Array(160);
    const delays = [];
    let loudAt = -1;
    for (let t = 0, n = 0; t < 3_600_000; t += 20) {
      for (let arrival = n * 20 * (1 + ppm / 1e6); arrival <= t; arrival = ++n * 20 * (1 + ppm / 1e6)) {
        const packet = n % 500 === 250 ? loud : soft;
        if (packet === loud) loudAt = arrival;
        packet.timestamp = 160 * n;
        packet.arrival = EPOCH + arrival;
        decoder.push(packet, n, PCMU);
      }
      decoder.read(EPOCH + t, frame);
      const index = loudAt < 0 ? -1 : frame.findIndex((x) => x > 0.5);
      if (index < 0) continue;
      delays.push(t + index / 8 - loudAt);
      loudAt = -1;
    }
    expect(delays).toHaveLength(360);
    expect(Math.max(...delays)).toBeLessThan(36);
    expect([discards, decoder.concealed]).toEqual([[], 0]);
  });

  it.each([0.99, 1.01])('follows a clock that runs at %f without clicks', (pace) => {
    const packets = steady(PCMU, 6000).map((p) => ({ ...p, arrival: p.arrival * pace }));
    const { between, decoder } = play(packets, 5800);
    expect(steepest(between(0, 5800))).toBeLessThan(SMOOTH);
    for (let t = 100; t < 5700; t += 25) expect(loudness(between(t, t + 25))).toBeGreaterThan(-0.5);
    expect(decoder.concealed).toBe(0);
  });
});

describe('on a bad network', () => {
  it.each([
    ['uniform', (random) => 40 * random()],
    ['normal', (random) => 40 * Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random())],
  ])('discards under 1%% with 40 ms of %s jitter and 5%% loss', (_, jitter) => {
    const random = seededRandom(5);
    const packets = Array.from({ length: 1500 }, (_, n) => ({
      format: PCMU,
      payload: Buffer.alloc(160, 0xa0),
      sequence: n,
      timestamp: 160 * n,
      arrival: 200 + 20 * n + jitter(random),
    })).filter(() => random() > 0.05);
    const { discards, decoder } = play(packets, 31_000);
    expect(discards.late / packets.length).toBeLessThan(0.01);
    expect(decoder.decoded + discards.late).toBe(packets.length);
  });

  it.each([150, 1500])('gives back the delay that a stall of %i ms caused', (stall) => {
    const signal = tone(440, 48000, 10_000).fill(0, 48 * 9000, 48 * 9500);
    const stalled = (p) => (p.arrival < 500 ? p : { ...p, arrival: Math.max(p.arrival, 500 + stall) });
    expect(onset(play(encode(signal, PCMU).map(stalled), 10_000).sound, 9400) - 9500).toBeLessThan(45);
  });

  it.each([PCMU, OPUS])('conceals a lost $codec packet, and fades out when no more come', (format) => {
    const { between, decoder, sound } = play(steady(format, 1000).toSpliced(25, 1), 1300);
    for (let t = 480; t < 600; t += 10) expect(loudness(between(t, t + 10))).toBeGreaterThan(-6);
    expect(steepest(sound.subarray(4800))).toBeLessThan(SMOOTH);
    expect(decoder.concealed).toBe(20);
    expect(power(between(1120, 1300))).toBe(0);
  });

  it('conceals Opus a packet at a time, as CELT fades with every call', () => {
    const { between, decoder } = play(steady(OPUS, 1000).toSpliced(25, 2), 1000);
    for (let t = 480; t < 600; t += 10) expect(loudness(between(t, t + 10))).toBeGreaterThan(-3);
    expect(decoder.concealed).toBe(40);
  });

  it('rebuilds lost Opus packets from in-band FEC', () => {
    const voice = speech();
    const error = (settings) => {
      const packets = encode(voice, OPUS, settings);
      // A slow first packet gives both runs the same delay, so that they can be compared sample by sample.
      packets[0].arrival += 19.9;
      const clean = play(packets, 2400);
      const lossy = play(
        packets.filter((_, n) => n % 10 !== 9),
        2400,
      );
      return [decibels(power(difference(lossy.sound, clean.sound))), lossy.decoder.recovered];
    };
    const [withFec, recovered] = error({ loss: 0.2, bitrate: 31_000 });
    const [without, none] = error({ bitrate: 31_000 });
    expect([recovered > 5, none]).toEqual([true, 0]);
    expect(withFec).toBeLessThan(without - 3);
  });

  it('counts each kind of discard once', () => {
    const packets = steady(OPUS, 1000);
    packets[10].arrival += 200;
    packets[30].payload = Buffer.from([0xfb, 0]);
    const { discards, decoder } = play([...packets, packets[5]], 1600);
    expect(discards).toEqual({ early: 0, late: 1, duplicate: 1, undecodable: 1 });
    expect(decoder.concealed).toBeGreaterThanOrEqual(40);
    const flood = steady(PCMU, 3000).map((p) => ({ ...p, arrival: 0 }));
    expect(play(flood, 20).discards.early).toBe(150 - 128);
  });

  it.each([
    ['timestamps leap ahead', (p) => ({ ...p, timestamp: p.timestamp + 2 ** 30 })],
    ['timestamps fall back', (p) => ({ ...p, timestamp: p.timestamp - 2400 })],
    ['sequence numbers leap ahead', (p) => ({ ...p, sequence: p.sequence + 20_000 })],
    ['sequence numbers fall back', (p) => ({ ...p, sequence: p.sequence - 20_000 })],
    ['the codec changes', (_, opus) => opus],
  ])('plays on when %s', (_, change) => {
    const opus = steady(OPUS, 1000);
    const packets = steady(PCMU, 1000).map((p, n) => (n < 25 ? p : change(p, opus[n])));
    const { discards, decoder, between } = play(packets, 1200);
    expect([discards, decoder.decoded]).toEqual([NONE, 50]);
    expect(loudness(between(700, 1000))).toBeCloseTo(0, 0);
    expect(power(between(1120, 1200))).toBe(0);
  });

  it('accounts for every packet of nonsense, and yields only finite samples', () => {
    const packet = fc.record({
      format: fc.constantFrom(OPUS, OPUS, PCMU, L16, { ...PCMU, codec: 'g729' }),
      payload: fc.uint8Array({ minLength: 100, maxLength: 2000, size: 'max' }),
      sequence: fc.oneof(fc.nat(40), fc.integer()),
      timestamp: fc.oneof(fc.nat(9000), fc.integer()),
      arrival: fc.nat(400),
    });
    const property = fc.property(fc.array(packet, { maxLength: 30, size: 'max' }), (packets) => {
      const { sound, discards, decoder } = play(packets, 5000);
      expect(power(sound)).toBeLessThan(1);
      expect(Object.values(discards).reduce((a, b) => a + b, decoder.decoded)).toBe(packets.length);
    });
    fc.assert(property, { seed: 1, numRuns: 40 });
  });
});

describe('silence', () => {
  it.each([
    ['comfort noise', PCMU, { format: NOISE, payload: [60] }],
    ['a digit', PCMU, { format: DTMF, payload: [5, 10, 0, 160] }],
    ['Opus DTX', OPUS, { payload: [0xf8] }],
  ])('is neither loss nor repeated sound after %s', (_, format, word) => {
    const all = steady(format, 1500);
    const resumed = all.slice(50).map((p, n) => ({ ...p, sequence: 26 + n }));
    const { between, decoder, discards, sound } = play(
      [...all.slice(0, 25), { ...all[25], ...word }, ...resumed],
      1500,
    );
    expect(power(between(530, 1000))).toBe(0);
    expect(onset(sound, 1000) - 1000).toBeLessThan(35);
    expect(steepest(between(100, 1000))).toBeLessThan(SMOOTH);
    expect([discards, decoder.concealed]).toEqual([NONE, 0]);
  });

  it.each([PCMU, OPUS])('leaves unwanted $codec undecoded, and starts again without a click', (format) => {
    const { between, decoder } = play(steady(format, 1500), 1500, { wanted: (t) => t < 500 || t >= 1000 });
    expect(power(between(530, 1000))).toBe(0);
    expect(decoder.decoded).toBe(49);
    expect(steepest(between(100, 1500))).toBeLessThan(SMOOTH);
    expect(loudness(between(1200, 1500))).toBeCloseTo(0, 0);
  });

  it.each([32_000, 24_000])('brings back nothing from before unwanted Opus at %i bit/s', (bitrate) => {
    const signal = tone(440, 48000, 1200).map((x, i) => (i < 48 * 700 ? x : x / 100));
    const { between } = play(encode(signal, OPUS, { bitrate }), 1200, {
      wanted: (t) => t < 500 || t >= 1000,
    });
    expect(loudness(between(1000, 1060))).toBeLessThan(-30);
    expect(loudness(between(1100, 1200))).toBeCloseTo(-40, -0.5);
  });

  it.each([
    ['its stated level', {}, (p) => ({ ...p, level: p.arrival < 4000 ? 65 : 13 })],
    ["SILK's voice flag", { bitrate: 24_000 }, (p) => p],
  ])('is not decoded when known by %s, yet the next word is', (_, settings, label) => {
    const random = seededRandom(1);
    const signal = tone(440, 48000, 4500).map((x, i) => (i < 48 * 4000 ? 0.002 * (random() - 0.5) : x));
    const packets = encode(signal, OPUS, settings).map(label);
    expect(play(packets, 4000, { floor: 55 }).decoder.decoded).toBeLessThan(50);
    const { sound, between } = play(packets, 4500, { floor: 55 });
    expect(onset(sound) - 4000).toBeLessThan(40);
    expect(loudness(between(4200, 4500))).toBeCloseTo(0, 0);
  });
});
