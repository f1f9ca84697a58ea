import type { Result } from './trials.ts';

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

/** Prints the results' costs, each also as a ratio to `base`. */
export function printCosts(title: string, results: Result[], base?: Result): void {
  printTable(
    results.map((row) => ({
      [title]: row.name,
      'µs/packet': row.cpu.toFixed(2),
      'each run': row.each.map((cpu) => cpu.toFixed(2)).join(' '),
      ratio: base ? (row.cpu / base.cpu).toFixed(2) : '',
      lost: `${row.lost}`,
      // A mix holds no packet of the generator's to take the delay of.
      ...(row.workload.mode === 'mixer'
        ? { 'late frames': Number.isNaN(row.lateFrames) ? '' : `${row.lateFrames}` }
        : { 'p50 µs': row.p50.toFixed(0), 'p99 µs': row.p99.toFixed(0) }),
      'generator load': `${(row.load * 100).toFixed(0)}%`,
      'late p99 µs': row.late.toFixed(0),
    })),
  );
}

/** Prints the targets that were missed, and whatever makes the results unsound. Returns whether all is well. */
export function judge(results: Result[], misses: (string | false | undefined)[] = []): boolean {
  const faults = [
    ...results.flatMap(({ name, peer, cpu, lost, generatorKeptUp }) => [
      !generatorKeptUp && `the load generator could not keep up with ${name}`,
      !Number.isFinite(cpu) && `${name} delivered nothing`,
      !peer.rival && lost > 0 && `${name} lost or duplicated packets`,
    ]),
    ...misses,
  ].filter(Boolean);
  for (const fault of faults) console.log(`MISSED: ${fault}`);
  return faults.length === 0;
}
