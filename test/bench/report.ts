import type { Result } from './trials.ts';

/** A WebRTC server may hold back some video, as congestion control does. A plain one must deliver it all. */
const MIN_DELIVERED_OVER_WEBRTC = 0.99;

export const percent = (share: number, digits = 0) => `${(100 * share).toFixed(digits)}%`;
export const thousands = (count: number, step = 1) => (Math.round(count / step) * step).toLocaleString('en');

/** Prints a Markdown table, headed by the rows' keys. */
export function printTable(rows: Record<string, string>[]): void {
  const table = [Object.keys(rows[0]), ...rows.map(Object.values)];
  const widths = table[0].map((_, column) => Math.max(...table.map((cells) => cells[column].length)));
  console.log();
  for (const cells of table.toSpliced(
    1,
    0,
    widths.map((width) => '-'.repeat(width)),
  )) {
    console.log(`| ${cells.map((cell, i) => cell.padEnd(widths[i])).join(' | ')} |`);
  }
}

/** Prints the results' costs, with a column of ratios to each of the `bases` that there is. */
export function printCosts(
  title: string,
  results: Result[],
  bases: Record<string, Result | undefined>,
): void {
  const ratios = Object.entries(bases).filter(([, base]) => base);
  printTable(
    results.map((row) => ({
      [title]: row.name,
      'µs/packet': row.cpu.toFixed(2),
      'each run': row.each.map((cpu) => cpu.toFixed(2)).join(' '),
      ...Object.fromEntries(ratios.map(([label, base]) => [label, (row.cpu / base.cpu).toFixed(2)])),
      ...(row.workload.conference
        ? { 'packets/s': thousands(row.rate, 100), delivered: percent(1 - row.lost / row.due, 2) }
        : { lost: `${row.lost}` }),
      // A mix holds no packet of the generator's to take the delay of.
      ...(row.workload.mode === 'mixer'
        ? { 'late frames': Number.isNaN(row.lateFrames) ? '' : `${row.lateFrames}` }
        : { 'p50 µs': row.p50.toFixed(0), 'p99 µs': row.p99.toFixed(0) }),
      'generator load': percent(row.load),
      ...(row.workload.conference ? {} : { 'late p99 µs': row.late.toFixed(0) }),
    })),
  );
}

/** Prints the targets that were missed, and whatever makes the results unsound. Returns whether all is well. */
export function judge(results: Result[], misses: (string | false | undefined)[] = []): boolean {
  const faults = [
    ...results.flatMap(({ name, peer, workload, cpu, lost, due, generatorKeptUp }) => [
      !generatorKeptUp && `the load generator could not keep up with ${name}`,
      !Number.isFinite(cpu) && `${name} delivered nothing`,
      workload.conference
        ? lost / due > 1 - MIN_DELIVERED_OVER_WEBRTC &&
          `${name} delivered under ${percent(MIN_DELIVERED_OVER_WEBRTC)}`
        : !peer.rival && lost > 0 && `${name} lost or duplicated packets`,
    ]),
    ...misses,
  ].filter(Boolean);
  for (const fault of faults) console.log(`MISSED: ${fault}`);
  return faults.length === 0;
}
