/** A token bucket. */
export class Allowance {
  private balance: number;
  private updated = performance.now();

  constructor(
    private readonly burst: number,
    private readonly perSecond: number,
  ) {
    this.balance = burst;
  }

  spend(cost = 1): boolean {
    const now = performance.now();
    this.balance = Math.min(this.burst, this.balance + ((now - this.updated) / 1000) * this.perSecond);
    this.updated = now;
    if (this.balance < cost) return false;
    this.balance -= cost;
    return true;
  }
}
