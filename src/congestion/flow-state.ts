export const COUPLINGS = ['fsev2', 'active', 'conservative'] as const;
export type Coupling = (typeof COUPLINGS)[number];

/** The lowest rate ever set, in bit/s: enough for one narrow audio stream and its headers. */
export const MIN_RATE = 32_000;

/** A flow that takes part in sharing a rate. */
export interface CoupledFlow {
  /** Above 0. */
  readonly priority: number;
  /** The most that the flow can use; `Infinity` for all that it is given. */
  readonly desired: number;
}

/** Keeps the sum of the rates of one bottleneck's flows, S_CR (RFC 8699 §5.3). */
export class FlowStateExchange {
  algorithm: Coupling = 'fsev2';
  /** In bit/s; `Infinity` while nothing limits the flows. */
  total = Number.POSITIVE_INFINITY;
  private frozenUntil = Number.NEGATIVE_INFINITY;

  /** Step (a): a controller that had been assigned `assigned` has calculated `calculated`. */
  update(assigned: number, calculated: number, now: number, roundTrip: number): void {
    const conservative = this.algorithm === 'conservative';
    if (conservative && now < this.frozenUntil) return;
    if (conservative && calculated < assigned) {
      this.frozenUntil = now + 2 * roundTrip;
      this.set((this.total * calculated) / assigned);
    } else {
      this.set(this.total + calculated - assigned);
    }
  }

  set(total: number): void {
    this.total = Math.max(MIN_RATE, total);
  }
}

/**
 * Steps (b) and (c): shares `total` by priority, and what a flow does not want among the others. The RFC's
 * loop repeats until nothing is left over, which rounding or a desired rate of 0 can put off for ever. Taking
 * the most easily satisfied flows first reaches the same shares in one pass.
 */
export function share<Flow extends CoupledFlow>(total: number, flows: readonly Flow[]): Map<Flow, number> {
  const rates = new Map<Flow, number>();
  let priorities = flows.reduce((sum, { priority }) => sum + priority, 0);
  let left = Math.max(0, total);
  for (const flow of flows.toSorted((a, b) => a.desired / a.priority - b.desired / b.priority || 0)) {
    const rate = Math.min(flow.desired, left, (left * flow.priority) / priorities);
    rates.set(flow, rate);
    left -= rate;
    priorities -= flow.priority;
  }
  return rates;
}
