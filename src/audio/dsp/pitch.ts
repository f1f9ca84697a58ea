import type { SampleQueue } from '../pcm.ts';

/** The range of pitch periods that is searched, in ms. A shorter period has a multiple within it. */
const SHORTEST_PERIOD = 5;
export const LONGEST_PERIOD = 12.5;
/** How much sound is compared, and cross-faded, in milliseconds. */
export const OVERLAP = 5;

/**
 * Finds the pitch period at `at`, in samples, by correlating with later samples (`direction` 1) or earlier
 * ones.
 */
export function findPeriod(data: Float32Array, at: number, direction: 1 | -1, rate: number): number {
  const width = Math.floor((OVERLAP * rate) / 1000);
  const longest = Math.floor((LONGEST_PERIOD * rate) / 1000);
  const stride = Math.ceil(rate / 8000);
  let best = longest;
  let bestScore = 0;
  for (let period = Math.floor((SHORTEST_PERIOD * rate) / 1000); period <= longest; period++) {
    let product = 0;
    let energy = 1e-12;
    for (let i = at; i < at + width; i += stride) {
      const other = data[i + direction * period] as number;
      product += (data[i] as number) * other;
      energy += other * other;
    }
    const score = product / Math.sqrt(energy);
    if (score > bestScore) {
      best = period;
      bestScore = score;
    }
  }
  return best;
}

/**
 * Removes one pitch period from a queue that holds at least a frame, which changes the pace but not the
 * pitch.
 */
export function shorten(queue: SampleQueue, rate: number): void {
  const { data } = queue;
  const period = findPeriod(data, 0, 1, rate);
  crossFade(data, period, 0, period, rate);
  queue.drop(period);
}

/** Repeats one pitch period in a queue that holds at least a frame. */
export function lengthen(queue: SampleQueue, rate: number): void {
  const period = findPeriod(queue.data, 0, 1, rate);
  const data = queue.reserve(period);
  data.copyWithin(period, 0, queue.length);
  crossFade(data, period, 2 * period, period, rate);
  queue.length += period;
}

function crossFade(data: Float32Array, at: number, from: number, to: number, rate: number): void {
  const width = (OVERLAP * rate) / 1000;
  for (let i = 0; i < width; i++) {
    const old = data[from + i] as number;
    data[at + i] = old + ((data[to + i] as number) - old) * (i / width);
  }
}
