import { Address } from './udp/address.ts';

/** A key and its value in one object, so that a look-up touches one cache line for both. */
class Entry<Value> extends Address {
  /** `next` is another entry whose key has the same hash. */
  constructor(
    key: Address,
    readonly value: Value,
    public next: Entry<Value> | undefined,
  ) {
    super();
    this.assign(key);
  }
}

/**
 * A map keyed by address, whose `get` allocates nothing. It keeps its keys, so clone an address that the
 * caller reuses.
 */
export class AddressMap<Value> {
  private readonly buckets = new Map<number, Entry<Value>>();

  get(address: Address): Value | undefined {
    let entry = this.buckets.get(address.hash);
    while (entry && !entry.equals(address)) entry = entry.next;
    return entry?.value;
  }

  set(address: Address, value: Value): void {
    this.delete(address);
    this.buckets.set(address.hash, new Entry(address, value, this.buckets.get(address.hash)));
  }

  delete(address: Address): void {
    const rest = without(this.buckets.get(address.hash), address);
    if (rest) this.buckets.set(address.hash, rest);
    else this.buckets.delete(address.hash);
  }
}

function without<Value>(entry: Entry<Value> | undefined, address: Address): Entry<Value> | undefined {
  if (!entry || entry.equals(address)) return entry?.next;
  entry.next = without(entry.next, address);
  return entry;
}
