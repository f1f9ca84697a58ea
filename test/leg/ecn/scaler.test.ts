import fc from 'fast-check';
import { expect, it } from 'vitest';
import { EcnScaler } from '../../../src/leg/ecn/scaler.ts';

const counts = (some) => ({ ect0: 0, ect1: 0, ce: 0, notEct: 0, lost: 0, duplicates: 0, ...some });
const total = (c) => c.ect0 + c.ect1 + c.ce + c.notEct + c.lost - c.duplicates;

/** Originals from 1000 on, of `from` ms each, leave as packets of `to` ms numbered from `base`. */
function route(from, to, base = 0) {
  const state = { sent: 0, withheld: () => 0 };
  const scaler = new EcnScaler((sequence) => {
    const index = state.sent - 1 - ((base + state.sent - 1 - sequence) & 0xffff);
    if (index < 0) return undefined;
    const withheld = state.withheld(index);
    const first = 1000 + withheld + Math.floor((index * to) / from);
    return {
      output: base + index,
      first,
      last: 999 + withheld + Math.ceil(((index + 1) * to) / from),
      withheld,
    };
  });
  /** The receiver's report on the first `packets`, which have been sent by then. */
  const report = (packets, counters) => {
    state.sent = Math.max(state.sent, packets);
    return scaler.scale(base + packets - 1, counts(counters));
  };
  return { state, scaler, report };
}

it('does not halve the counts when 100 packets of 20 ms leave as 50 of 40 ms', () => {
  expect(route(20, 40).report(50, { ce: 3, ect0: 47 })).toEqual({
    highestSequence: 1099,
    counters: counts({ ce: 6, ect0: 94 }),
  });
});

it('does not round a lone CE or loss away', () => {
  expect(route(60, 10).report(60, { ce: 1, lost: 1, ect0: 58 }).counters).toEqual(
    counts({ ce: 1, lost: 1, ect0: 8 }),
  );
});

it('does not let totals drift after an interval too short for its events', () => {
  const { report } = route(60, 20);
  expect(report(3, { ce: 1, lost: 1, ect0: 1 }).counters).toEqual(counts({ ce: 1, lost: 1, ect0: 1 }));
  expect(report(33, { ce: 1, lost: 1, ect0: 31 }).counters).toEqual(counts({ ce: 1, lost: 1, ect0: 9 }));
});

it('does not count twice when feedback and a summary say the same', () => {
  const { report } = route(20, 40);
  expect(report(50, { ce: 3, ect0: 47 })).toEqual(report(50, { ce: 3, ect0: 47 }));
});

it('does not keep a packet lost that arrived late, or forget duplicates', () => {
  const { report } = route(20, 40);
  report(50, { lost: 1, ect0: 49 });
  expect(report(50, { ect0: 50, ce: 1, duplicates: 1 }).counters).toEqual(
    counts({ ect0: 100, ce: 2, duplicates: 2 }),
  );
});

it('does not multiply congestion by the length of a pause', () => {
  const { report, state } = route(20, 20);
  state.withheld = (index) => (index < 10 ? 0 : 1000);
  expect(report(20, { ce: 2, ect0: 18 })).toEqual({
    highestSequence: 2019,
    counters: counts({ ce: 2, ect0: 1018 }),
  });
});

it('is not disturbed by reports that are late, impossible or out of range', () => {
  const { report, scaler } = route(20, 40);
  expect(report(10, { ect0: 1e9 })).toBe('out-of-range');
  report(50, { ce: 3, ect0: 47 });
  expect(report(40, { ce: 2, ect0: 38 })).toBe('stale');
  expect(scaler.scale(5000, counts({ ce: 3, ect0: 4998 }))).toBe('out-of-range');
  expect(report(60, { ce: 900, ect0: 57 })).toBe('inconsistent');
  expect(report(60, { ce: 0, ect0: 60 })).toBe('inconsistent');
  expect(report(60, { ce: 3, ect0: 47, lost: 510, duplicates: 500 })).toBe('inconsistent');
  expect(report(100, { ce: 4, ect0: 96 }).counters).toEqual(counts({ ce: 8, ect0: 192 }));
});

it('does not refuse for ever a receiver that counts anew', () => {
  const { report } = route(20, 40);
  report(50, { ce: 3, ect0: 47 });
  expect(report(60, { ect0: 5 })).toBe('inconsistent');
  expect(report(70, { ect0: 15 }).counters).toEqual(counts({ ce: 6, ect0: 134 }));
});

it('does not stumble when sequence numbers and 16-bit counters wrap', () => {
  const { report } = route(20, 40, 65_000);
  for (let step = 1; step <= 200; step++) {
    const { counters, highestSequence } = report(1000 * step, {
      ce: (900 * step) & 0xffff,
      ect1: 100 * step,
    });
    expect(counters).toEqual(counts({ ce: (1800 * step) & 0xffff, ect1: 200 * step }));
    expect(highestSequence).toBe(999 + 2000 * step);
  }
});

it('never hides an event, invents one or drifts, whichever reports are lost or repeated', () => {
  const rare = fc.oneof(fc.constant(0), fc.nat(4));
  const interval = fc.record({
    ect0: fc.integer({ min: 1, max: 60 }),
    ect1: rare,
    ce: rare,
    notEct: rare,
    lost: rare,
    duplicates: fc.nat(1),
    arrivals: fc.nat(2),
  });
  const ptime = fc.constantFrom(10, 20, 30, 40, 60);
  const property = fc.property(
    ptime,
    ptime,
    fc.nat(65_535),
    fc.array(interval, { maxLength: 40 }),
    (from, to, base, intervals) => {
      const { report } = route(from, to, base);
      const wire = counts();
      let before = { wire: counts(), scaled: counts() };
      for (const { arrivals, ...change } of [
        { ect0: 1, arrivals: 1 },
        ...intervals,
        { ect0: 6000, arrivals: 1 },
      ]) {
        for (const name in change) wire[name] += change[name];
        for (let copy = 0; copy < arrivals; copy++) {
          const { counters, highestSequence } = report(total(wire), wire);
          for (const name in wire) {
            expect(Math.sign(counters[name] - before.scaled[name])).toBe(
              Math.sign(wire[name] - before.wire[name]),
            );
          }
          if (from === to) expect(counters).toEqual(wire);
          if (from <= to || change.ect0 === 6000) expect(total(counters)).toBe(highestSequence - 999);
          before = { wire: { ...wire }, scaled: counters };
        }
      }
    },
  );
  fc.assert(property, { seed: 1, numRuns: 500 });
});
