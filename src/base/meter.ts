/** One metric. Every label's values are listed up front, which is what bounds cardinality. */
export interface Family {
  readonly name: string;
  readonly help: string;
  readonly type: 'counter' | 'gauge' | 'histogram';
  readonly labels: Readonly<Record<string, readonly string[]>>;
  /** Upper bounds, ascending; histograms only. */
  readonly buckets: readonly number[];
}

type Labels = Family['labels'];

const catalogue = new Map<string, Family>();

/** Declaring a name again adds label values to it, so each layer can name its own drop reasons. */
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
  /** Observations per bucket, not cumulative; the last is the overflow. */
  readonly counts: Float64Array;

  constructor(private readonly buckets: readonly number[]) {
    // It began as a fraction, or the first that was stored would cost V8 all code that reads a series.
    this.value = 0;
    this.counts = new Float64Array(buckets.length > 0 ? buckets.length + 1 : 0);
  }

  observe(sample: number): void {
    single[0] = sample;
    this.observeFirst(1, single);
  }

  /** For a packet path, as a fraction that is passed to a function may be boxed. */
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

/** A family's series that begin with the same labels. */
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

  /** `labels` are values, in the order that the family declares its labels. */
  series(family: Family, ...labels: string[]): Series {
    let branch = this.root.at(family.name);
    for (let index = 0; index < labels.length; index++) branch = branch.at(labels[index] as string);
    branch.series ??= new Series(family.buckets);
    return branch.series;
  }

  /** Adds one. Off the packet path only: it looks the series up. */
  count(family: Family, ...labels: string[]): void {
    this.series(family, ...labels).value++;
  }

  /** Every declared series, untouched ones as zero, in a form that can cross threads. */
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
