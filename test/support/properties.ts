import fc from 'fast-check';

/** `npm run fuzz` multiplies the number of cases by this, and FUZZ_SEED chooses other ones. */
export const EFFORT = Number(process.env.FUZZ_EFFORT ?? 1);
export const SEED = Number(process.env.FUZZ_SEED ?? 3550);

/** Checks a property from a fixed seed, so that every run tries the same cases. */
export function forAll<T>(arbitrary: fc.Arbitrary<T>, check: (value: T) => void, numRuns = 500): void {
  fc.assert(
    fc.property(arbitrary, (value) => void check(value)),
    { seed: SEED, numRuns: numRuns * EFFORT },
  );
}

export function samples<T>(arbitrary: fc.Arbitrary<T>, numRuns: number): T[] {
  return fc.sample(arbitrary, { seed: 3550, numRuns });
}

export const uint = (bits: number) => fc.integer({ min: 0, max: 2 ** bits - 1 });

/** An ordinary object, where `fc.record` would at times make one without a prototype. */
export const record = (model) => fc.record(model, { noNullPrototype: true });

export const list = (item, minLength: number, maxLength: number) =>
  fc.array(item, { minLength, maxLength, size: 'max' });

export const bytes = (minLength: number, maxLength: number) =>
  fc.uint8Array({ minLength, maxLength, size: 'max' }).map((array) => Buffer.from(array));

/** Valid packets with a few bytes changed, and sometimes cut short: they reach deeper into a parser than noise. */
export function damaged(valid: fc.Arbitrary<Buffer>): fc.Arbitrary<Buffer> {
  const edits = list(fc.tuple(fc.nat(), uint(8)), 1, 4);
  return fc.tuple(valid, edits, fc.option(fc.nat(), { freq: 2 })).map(([original, changes, cut]) => {
    const copy = Buffer.from(original);
    for (const [at, value] of changes) copy[at % copy.length] = value;
    return cut === null ? copy : copy.subarray(0, cut % (copy.length + 1));
  });
}
