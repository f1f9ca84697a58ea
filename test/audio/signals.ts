import { Encoder } from '../../src/audio/encoder.ts';
import { ffmpeg } from './ffmpeg.ts';

export function tone(hertz, rate, ms, amplitude = 0.3) {
  const step = (2 * Math.PI * hertz) / rate;
  return new Float32Array((rate * ms) / 1000).map((_, i) => amplitude * Math.sin(step * i));
}

/** About three seconds of synthetic speech at 48 kHz. */
export function speech() {
  const text = 'Seven_engineers_are_all_on_the_line_and_arguing'.replaceAll('_', ',');
  return floats(ffmpeg(`-f lavfi -i flite=text='${text}':voice=slt -ar 48000 -f f32le -`));
}

export const floats = (bytes) => new Float32Array(Uint8Array.from(bytes).buffer);
export const power = (samples) => samples.reduce((sum, x) => sum + x * x, 0) / samples.length;
export const decibels = (ratio) => 10 * Math.log10(ratio);
export const difference = (a, b) => a.map((x, i) => x - b[i]);

/** The greatest step between neighbours: a click shows as one larger than the signal's own. */
export function steepest(samples) {
  return samples.reduce((most, x, i) => Math.max(most, i ? Math.abs(x - samples[i - 1]) : 0), 0);
}

/** The power at `hertz`, and that of everything else. `samples` holds whole cycles. */
export function separate(samples, hertz, rate) {
  const step = (2 * Math.PI * hertz) / rate;
  const along = (wave) => (2 * samples.reduce((sum, x, i) => sum + x * wave(step * i), 0)) / samples.length;
  const [a, b] = [along(Math.sin), along(Math.cos)];
  const rest = samples.map((x, i) => x - a * Math.sin(step * i) - b * Math.cos(step * i));
  return { wanted: (a * a + b * b) / 2, rest: power(rest) };
}

export function framesOf(samples, length = 960) {
  const count = Math.floor(samples.length / length);
  return Array.from({ length: count }, (_, n) => samples.subarray(n * length, (n + 1) * length));
}

export function collect(packets) {
  return ({ memory, length, timestamp, marker }) =>
    packets.push({ payload: Buffer.from(memory.bytes.subarray(0, length)), timestamp, marker });
}

/** Packets for samples at 48 kHz, each due when its first sample is. */
export function encode(samples, format, { ptime = 20, dtx = false, ...settings } = {}) {
  const packets = [];
  const encoder = new Encoder({ format, rate: 48000, ptime, dtx }, collect(packets));
  encoder.configure(settings);
  for (const frame of framesOf(samples)) encoder.write(frame);
  encoder.close();
  return packets.map((p, sequence) => ({
    ...p,
    sequence,
    format,
    arrival: (1000 * p.timestamp) / format.clockRate,
  }));
}
