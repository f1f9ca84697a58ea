import type { PacketResults } from './packet-results.ts';

/** A row holds these five numbers. */
const SENT = 0;
const ARRIVAL = 1;
const DELAY = 2;
const BYTES = 3;
const FLAGS = 4;
const ROW = 5;
const FIRST_CAPACITY = 64;

/**
 * The results of the latest packets, in the order sent, as rows of one array. Rows `first` to `end - 1` are
 * in use.
 */
export class PacketWindow {
  first = 0;
  end = 0;
  private rows = new Float64Array(ROW * FIRST_CAPACITY);

  sent(row: number): number {
    return this.rows[ROW * row + SENT] as number;
  }

  arrival(row: number): number {
    return this.rows[ROW * row + ARRIVAL] as number;
  }

  /** The packet's queuing delay in ms; NaN if it has no arrival time. */
  delay(row: number): number {
    return this.rows[ROW * row + DELAY] as number;
  }

  bytes(row: number): number {
    return this.rows[ROW * row + BYTES] as number;
  }

  flags(row: number): number {
    return this.rows[ROW * row + FLAGS] as number;
  }

  hasArrival(row: number): boolean {
    return !Number.isNaN(this.arrival(row));
  }

  /** Adds one of `results`, and returns its row. Feedback on several RTP sessions can come out of order. */
  insert(results: PacketResults, index: number, baseDelay: { readonly value: number }): number {
    if (ROW * this.end === this.rows.length) this.makeRoom();
    const { rows } = this;
    const sent = results.sent[index] as number;
    const arrival = results.arrivals[index] as number;
    let row = this.end++;
    while (row > this.first && this.sent(row - 1) > sent) row--;
    if (row < this.end - 1) rows.copyWithin(ROW * (row + 1), ROW * row, ROW * (this.end - 1));
    rows[ROW * row + SENT] = sent;
    rows[ROW * row + ARRIVAL] = arrival;
    rows[ROW * row + DELAY] = arrival - sent - baseDelay.value;
    rows[ROW * row + BYTES] = results.bytes[index] as number;
    rows[ROW * row + FLAGS] = results.flags[index] as number;
    return row;
  }

  addFlag(row: number, flag: number): void {
    this.rows[ROW * row + FLAGS] = this.flags(row) | flag;
  }

  clearFlag(row: number, flag: number): void {
    this.rows[ROW * row + FLAGS] = this.flags(row) & ~flag;
  }

  /** Moves the rows to the front, of an array twice as long if they fill more than half. */
  private makeRoom(): void {
    const { rows, first, end } = this;
    if (2 * first < end) {
      this.rows = new Float64Array(2 * rows.length);
      this.rows.set(rows.subarray(ROW * first));
    } else {
      rows.copyWithin(0, ROW * first);
    }
    this.first = 0;
    this.end = end - first;
  }
}
