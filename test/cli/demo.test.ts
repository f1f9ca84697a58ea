import { expect, test } from 'vitest';
import { runWeir, until } from '../support/server.ts';

test('the demo shows all four features as its endpoints see them, and ends cleanly', async () => {
  const demo = runWeir(['demo', '--seconds=50']);
  const seen = (pattern: RegExp) =>
    until(String(pattern), () => demo.output.ended || pattern.test(demo.output.stdout), 50_000);
  const features = [
    /0a11ce00 reaches carol, who has a prefix, as 01[\da-f]{6}/,
    /alice \(20 ms\) hears ECT [1-9]\d*, CE [1-9]/,
    /(\d+) sender reports reached carol in (?!\1 )\d+ datagrams/,
    /bob paused dave, who is sending.*bob and carol paused dave, who has stopped.*dave, who is sending/s,
  ];
  await Promise.all(features.map(seen));
  const { code, stdout, stderr } = await demo.stop('SIGINT');
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  for (const feature of features) expect(stdout).toMatch(feature);
});

test('into a pipe, it prints a plain table each second until --seconds', async () => {
  const { code, stdout } = await runWeir(['demo', '--seconds', '2']).exited;
  expect(code).toBe(0);
  expect(stdout.match(/^LEG +STREAM/gm)).toHaveLength(2);
  expect(stdout).not.toContain('\x1b');
});
