import type { MediaWorker } from '../../../plane/media-worker.ts';
import type { NodeReport } from './directory.ts';

/** Loads closer than this are noise, and the number of legs and rooms decides. */
const LOAD_STEP = 0.2;

/** How many samples are kept. They are taken twice a second. */
const SAMPLES = 6;

/** The lowest load that each worker had in the last 3 s. A short spike then does not send rooms elsewhere. */
export class SustainedLoads {
  private readonly samples: number[][] = Array.from({ length: SAMPLES }, () => []);

  constructor(private readonly workers: readonly MediaWorker[]) {}

  sample(): void {
    this.samples.shift();
    this.samples.push(this.workers.map(({ load }) => load));
  }

  read(): number[] {
    return this.workers.map(({ ready, index }) =>
      ready ? Math.min(...this.samples.map((loads) => loads[index] ?? 0)) : 1,
    );
  }
}

export function loadOf({ loads }: NodeReport): number {
  return loads.reduce((sum, load) => sum + load, 0) / loads.length;
}

export function byLoad({ report: a }: { report: NodeReport }, { report: b }: { report: NodeReport }): number {
  const level = (report: NodeReport): number => Math.floor(loadOf(report) / LOAD_STEP);
  return level(a) - level(b) || a.legs + a.rooms - (b.legs + b.rooms);
}
