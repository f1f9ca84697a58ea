import type { Address } from './udp/address.ts';

interface Entry<Value> {
  readonly address: Address;
  readonly value: Value;
}

/** A map from addresses whose `get` allocates nothing. Keys are kept, so they must not be reused views. */
export class AddressMap<Value> {
  private readonly buckets = new Map<number, Entry<Value>[]>();

  get(address: Address): Value | undefined {
    const bucket = this.buckets.get(address.hash);
    if (!bucket) return undefined;
    for (let i = 0; i < bucket.length; i++) {
      const entry = bucket[i] as Entry<Value>;
      if (entry.address.equals(address)) return entry.value;
    }
    return undefined;
  }

  set(address: Address, value: Value): void {
    this.buckets.set(address.hash, [...this.neighbours(address), { address, value }]);
  }

  delete(address: Address): void {
    const rest = this.neighbours(address);
    if (rest.length > 0) this.buckets.set(address.hash, rest);
    else this.buckets.delete(address.hash);
  }

  private neighbours(address: Address): Entry<Value>[] {
    return this.buckets.get(address.hash)?.filter((entry) => !entry.address.equals(address)) ?? [];
  }
}
