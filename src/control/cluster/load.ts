import type { NodeReport } from '../../cluster/directory.ts';

/** Loads closer than this are noise, and the number of legs and rooms decides. */
const LOAD_STEP = 0.2;

export function loadOf({ loads }: NodeReport): number {
  return loads.reduce((sum, load) => sum + load, 0) / loads.length;
}

export function byLoad({ report: a }: { report: NodeReport }, { report: b }: { report: NodeReport }): number {
  const level = (report: NodeReport): number => Math.floor(loadOf(report) / LOAD_STEP);
  return level(a) - level(b) || a.legs + a.rooms - (b.legs + b.rooms);
}
