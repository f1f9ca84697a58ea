/** One metric. The values of each label are listed in advance, which bounds the number of series. */
export interface Family {
  readonly name: string;
  readonly help: string;
  readonly type: 'counter' | 'gauge' | 'histogram';
  readonly labels: Readonly<Record<string, readonly string[]>>;
  /** The upper bounds of a histogram's buckets, in ascending order. Other types have none. */
  readonly buckets: readonly number[];
}

type Labels = Family['labels'];

const catalogue = new Map<string, Family>();

/**
 * Registers a metric. Declaring a name again adds label values to it, so each layer can name its own drop
 * reasons.
 */
function declare(family: Family): Family {
  const known = catalogue.get(family.name)?.labels ?? {};
  const labels = Object.entries(family.labels).map(([label, values]) => [
    label,
    [...new Set([...(known[label] ?? []), ...values])],
  ]);
  catalogue.set(family.name, { ...family, labels: Object.fromEntries(labels) });
  return family;
}

export function counter(name: string, help: string, labels: Labels = {}): Family {
  return declare({ name, help, type: 'counter', labels, buckets: [] });
}

export function gauge(name: string, help: string, labels: Labels = {}): Family {
  return declare({ name, help, type: 'gauge', labels, buckets: [] });
}

export function histogram(name: string, help: string, buckets: number[], labels: Labels = {}): Family {
  return declare({ name, help, type: 'histogram', labels, buckets });
}

const single = new Float64Array(1);

/** One time series. The packet path keeps a reference to it and adds to `value`. */
export class Series {
  /** A counter's or gauge's value; a histogram's sum. */
  value = Number.NaN;
  /** The observations in each bucket, not cumulative. The last entry counts those above every bound. */
  readonly counts: Float64Array;

  constructor(private readonly buckets: readonly number[]) {
    // The field starts as NaN so that V8 stores it as a double. Otherwise the first fraction stored would
    // deoptimise all code that reads a series.
    this.value = 0;
    this.counts = new Float64Array(buckets.length > 0 ? buckets.length + 1 : 0);
  }

  observe(sample: number): void {
    single[0] = sample;
    this.observeFirst(1, single);
  }

  /**
   * Observes the first `count` samples. The packet path uses this, because V8 may allocate for a fraction
   * that is passed as an argument.
   */
  observeFirst(count: number, samples: Float64Array): void {
    for (let i = 0; i < count; i++) {
      const sample = samples[i] as number;
      let bucket = 0;
      while (bucket < this.buckets.length && sample > (this.buckets[bucket] as number)) bucket++;
      (this.counts[bucket] as number)++;
      this.value += sample;
    }
  }
}

export interface Reading {
  family: Family;
  series: { labels: string[]; value: number; counts: number[] }[];
}

/** A node of the tree in which series are found: by the family's name, and then by each label's value. */
class Branch {
  series: Series | undefined;
  private readonly branches = new Map<string, Branch>();

  at(label: string): Branch {
    let branch = this.branches.get(label);
    if (!branch) {
      branch = new Branch();
      this.branches.set(label, branch);
    }
    return branch;
  }
}

/** The metric values of one thread. */
export class Meter {
  private readonly root = new Branch();

  /** Returns a series. `labels` are the labels' values, in the order in which the family declares them. */
  series(family: Family, ...labels: string[]): Series {
    let branch = this.root.at(family.name);
    for (let index = 0; index < labels.length; index++) branch = branch.at(labels[index] as string);
    branch.series ??= new Series(family.buckets);
    return branch.series;
  }

  /** Adds one to a series. It looks the series up each time, so it is too slow for the packet path. */
  count(family: Family, ...labels: string[]): void {
    this.series(family, ...labels).value++;
  }

  /**
   * Returns every declared series, with unused ones as zero, as plain values that can be posted between
   * threads.
   */
  read(): Reading[] {
    return [...catalogue.values()].map((family) => ({
      family,
      series: combinations(Object.values(family.labels)).map((labels) => {
        const { value, counts } = this.series(family, ...labels);
        return { labels, value, counts: [...counts] };
      }),
    }));
  }
}

function combinations(choices: (readonly string[])[]): string[][] {
  return choices.reduce<string[][]>(
    (heads, values) => heads.flatMap((head) => values.map((value) => [...head, value])),
    [[]],
  );
}
