import { SampleQueue } from '../pcm.ts';

/**
 * A Kaiser-windowed sinc, flat to 85% of the lower rate's Nyquist frequency (3.4 kHz for telephony)
 * and 65 dB down from 100%. `SPAN` is its length, in samples of the lower rate.
 */
const CUTOFF = 0.925;
const BETA = 6.4;
const SPAN = 56;
/** Rates with no simple ratio use the nearest of this many phases. */
const MAX_PHASES = 2048;
const MAX_CACHED_FILTERS = 32;

interface Filter {
  taps: number;
  phases: number;
  /** The filter's coefficients: `taps` of them for each phase in turn. */
  weights: Float32Array;
}

/** Band-limited conversion between any two whole sample rates. It delays by 3.5 ms where one is 8 kHz. */
export class Resampler {
  private readonly filter: Filter | undefined;
  private readonly input = new SampleQueue();
  /** How far the next output lies beyond the first input, in units of 1 / `to` samples. */
  private offset = 0;

  constructor(
    private readonly from: number,
    private readonly to: number,
  ) {
    this.filter = from === to ? undefined : filterFor(from, to);
    this.reset();
  }

  /** Clears the filter's history. */
  reset(): void {
    this.input.length = 0;
    if (this.filter) this.input.appendSilence(this.filter.taps - 1);
  }

  /** Converts `samples[0, count)`, appending to `out`. */
  convert(samples: Float32Array, count: number, out: SampleQueue): void {
    const { filter, input, from, to } = this;
    if (!filter) {
      out.append(samples, count);
      return;
    }
    input.append(samples, count);
    const { taps, phases, weights } = filter;
    const output = out.reserve(Math.ceil((count * to) / from) + 1);
    let at = 0;
    let { offset } = this;
    while (at + taps <= input.length) {
      output[out.length++] = dot(input.data, at, weights, taps * Math.floor((offset * phases) / to), taps);
      offset += from;
      at += (offset / to) | 0;
      offset %= to;
    }
    this.offset = offset;
    input.drop(at);
  }

  copyFrom(other: Resampler): void {
    this.input.copyFrom(other.input);
    this.offset = other.offset;
  }
}

/** The dot product of `count` values, an even number. Two sums let the processor overlap its additions. */
function dot(a: Float32Array, i: number, b: Float32Array, j: number, count: number): number {
  let even = 0;
  let odd = 0;
  for (const end = i + count; i < end; i += 2, j += 2) {
    even += (a[i] as number) * (b[j] as number);
    odd += (a[i + 1] as number) * (b[j + 1] as number);
  }
  return even + odd;
}

const filters = new Map<string, Filter>();

function filterFor(from: number, to: number): Filter {
  const key = `${from} ${to}`;
  const filter = filters.get(key) ?? design(from, to);
  if (filters.size < MAX_CACHED_FILTERS) filters.set(key, filter);
  return filter;
}

function design(from: number, to: number): Filter {
  const scale = Math.min(1, to / from);
  const half = Math.ceil(SPAN / scale / 2);
  const taps = 2 * half;
  const phases = Math.min(to / gcd(from, to), Math.ceil(MAX_PHASES * scale));
  const gain = (CUTOFF * scale) / bessel(BETA);
  const weights = new Float32Array(taps * phases).map((_, index) => {
    const distance = (index % taps) - (half - 1) - Math.floor(index / taps) / phases;
    const angle = Math.PI * CUTOFF * scale * distance;
    const sinc = angle === 0 ? 1 : Math.sin(angle) / angle;
    return gain * sinc * bessel(BETA * Math.sqrt(1 - (distance / half) ** 2));
  });
  return { taps, phases, weights };
}

/** The modified Bessel function of the first kind, of order 0. */
function bessel(x: number): number {
  let sum = 1;
  for (let k = 1, term = 1; term > 1e-9; k++) {
    term *= (x * x) / (4 * k * k);
    sum += term;
  }
  return sum;
}

function gcd(a: number, b: number): number {
  return b === 0 ? a : gcd(b, a % b);
}
