import { counter, type Family, type Meter, type Series } from './meter.ts';

function dropFamily(reasons: readonly string[]): Family {
  return counter('weir_dropped_packets_total', 'Packets that Weir discarded, by reason.', {
    reason: reasons,
  });
}

const DROPS = dropFamily([]);

/** Declares a layer's reasons for discarding a packet. docs/metrics.md explains each. */
export function dropReasons<const Reason extends string>(...reasons: Reason[]): Record<Reason, DropReason> {
  dropFamily(reasons);
  return Object.fromEntries(reasons.map((name) => [name, name as string])) as Record<Reason, DropReason>;
}

/** A drop reason that went through `dropReasons`, and so has a series in the metrics. */
export type DropReason = string & { readonly declared: true };

/** Counts discarded packets for one owner, such as a leg, and in the worker's total. */
export class Drops {
  private readonly tallies = new Map<DropReason, { own: number; total: Series }>();

  constructor(private readonly meter: Meter) {}

  count(reason: DropReason, packets = 1): void {
    let tally = this.tallies.get(reason);
    if (!tally) {
      tally = { own: 0, total: this.meter.series(DROPS, reason) };
      this.tallies.set(reason, tally);
    }
    tally.own += packets;
    tally.total.value += packets;
  }

  toJSON(): Record<string, number> {
    return Object.fromEntries([...this.tallies].map(([reason, { own }]) => [reason, own]));
  }
}
