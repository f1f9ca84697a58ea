import { type ExtendedSequence, extendSequence, type Sequence } from '../../wire/numbers.ts';

/** What `forward` returns for a packet that has no place in the output. */
export const UNMAPPED = -1;

/**
 * How many runs are remembered. A repacketised stream starts a run with each packet, and any other at each
 * break.
 */
const MAX_RUNS = 1024;
const MAX_GAP_RUNS = 64;

/** The input packets behind one output packet. */
export interface Origin {
  /** The output packet itself. */
  output: ExtendedSequence;
  first: ExtendedSequence;
  last: ExtendedSequence;
  /** How many earlier inputs were left out on purpose, and so are neither delivered nor lost. */
  withheld: number;
}

/**
 * Numbers a route's packets, and turns the numbers in feedback back into the sender's.
 *
 * A gap in the input stays a gap in the output, so loss stays visible. What Weir leaves out on
 * purpose (a pause, a dropped layer) leaves none. The map is a list of runs: in a run, each
 * output follows its predecessor by one input.
 */
export class SequenceMap {
  /** Whether every output so far kept its input's number. */
  identity = true;
  /** The first output, once there is one. */
  start: Origin | undefined;
  /** The number that the next output packet gets. */
  private next: ExtendedSequence = 0;
  /** The highest input that was numbered or left out. */
  private highest: ExtendedSequence = 0;
  private suspended = true;
  /** Whether the latest run goes on with the next input, so that a packet in order need not look at it. */
  private inRun = false;
  private withheld = 0;
  /** The first packet of each run, in a ring. */
  private readonly runs: Origin[] = [];
  private runCount = 0;
  /** Runs before this one were made before the last `suspend`. */
  private firstLiveRun = 0;

  /** The first output number follows `previous`. Without that, the first packet keeps its input number. */
  constructor(private readonly previous?: Sequence) {}

  /** The highest output so far. */
  get last(): ExtendedSequence {
    return this.next - 1;
  }

  /** Whether it goes on from numbers that were sent before it was made. */
  get continues(): boolean {
    return this.previous !== undefined;
  }

  /** Whether the output so far is the input, with nothing being left out now. */
  get untouched(): boolean {
    return this.identity && !this.interrupted;
  }

  /** Whether it has numbered packets, and is now suspended. */
  get interrupted(): boolean {
    return this.suspended && this.start !== undefined;
  }

  /** The number for a packet that is sent as it is, or `UNMAPPED` if it is too late to have one. */
  forward(input: ExtendedSequence): Sequence {
    if (this.suspended) this.anchor(input);
    if (input <= this.highest) return this.lookUp(input);
    if (this.inRun) this.next += input - this.highest;
    else this.extend(this.highest + 1, this.highest + 1, input - this.highest);
    this.inRun = true;
    this.highest = input;
    return (this.next - 1) & 0xffff;
  }

  /** The number for a packet that was made from the inputs `first` to `last`, or from a part of one. */
  combine(first: ExtendedSequence, last: ExtendedSequence): Sequence {
    if (this.suspended) this.anchor(first);
    this.extend(first, last, 1);
    this.inRun = false;
    this.highest = last;
    return (this.next - 1) & 0xffff;
  }

  /**
   * The number for a packet that Weir adds after the input `latest`. Feedback about it is taken to be about
   * the last input that was numbered. The next input, whatever its number, continues the output after it.
   */
  insert(latest: ExtendedSequence): Sequence {
    if (!this.start) this.anchor(latest + 1);
    this.extend(this.highest, this.highest, 1);
    this.suspend();
    return (this.next - 1) & 0xffff;
  }

  /** Leaves `outputs` numbers unused for `inputs` packets that were lost, starting at `first`. */
  leaveGap(first: ExtendedSequence, inputs: number, outputs: number): void {
    const count = Math.min(outputs, MAX_GAP_RUNS);
    for (let index = 0; index < count; index++) {
      const from = Math.floor((index * inputs) / count);
      this.combine(first + from, first + Math.ceil(((index + 1) * inputs) / count) - 1);
    }
  }

  /** Leaves a packet out and closes the gap. The gap for a late packet is already there, so it looks lost. */
  skip(input: ExtendedSequence): void {
    if (this.suspended || input <= this.highest) return;
    if (input > this.highest + 1) this.forward(input - 1);
    this.highest = input;
    this.withheld++;
    this.inRun = false;
    this.identity = false;
  }

  /** Makes the next input, whatever its number, continue the output with no gap. */
  suspend(): void {
    this.suspended = true;
  }

  /** The number that an earlier input was given, or would have been given had it come. */
  lookUp(input: ExtendedSequence): Sequence {
    if (this.identity) return input & 0xffff;
    let end = this.next;
    for (let index = this.runCount - 1; index >= Math.max(this.oldestRun, this.firstLiveRun); index--) {
      const run = this.run(index);
      if (run.first <= input) {
        const output = run.output + input - run.first;
        return output < end && run.first === run.last ? output & 0xffff : UNMAPPED;
      }
      end = run.output;
    }
    return UNMAPPED;
  }

  /** What an output was made from; undefined if it is not yet sent, or no longer remembered. */
  origin(sequence: Sequence): Origin | undefined {
    const output = extendSequence(sequence, this.last);
    let low = this.oldestRun;
    let high = this.runCount - 1;
    if (high < low || output > this.last || output < this.run(low).output) return undefined;
    while (low < high) {
      const middle = Math.ceil((low + high) / 2);
      if (this.run(middle).output <= output) low = middle;
      else high = middle - 1;
    }
    const run = this.run(low);
    const step = output - run.output;
    return { output, first: run.first + step, last: run.last + step, withheld: run.withheld };
  }

  private get oldestRun(): number {
    return Math.max(0, this.runCount - MAX_RUNS);
  }

  private run(index: number): Origin {
    return this.runs[index % MAX_RUNS] as Origin;
  }

  private anchor(input: ExtendedSequence): void {
    const { previous } = this;
    if (!this.start)
      this.next = previous === undefined || ((previous + 1 - input) & 0xffff) === 0 ? input : previous + 1;
    else this.withheld += input - this.highest - 1;
    this.start ??= { output: this.next, first: input, last: input, withheld: 0 };
    this.suspended = this.inRun = false;
    this.highest = input - 1;
    this.firstLiveRun = this.runCount;
  }

  /** Takes `count` outputs, the first of them made from `first` to `last`. */
  private extend(first: ExtendedSequence, last: ExtendedSequence, count: number): void {
    const output = this.next;
    this.next += count;
    if (this.runCount > this.firstLiveRun) {
      const run = this.run(this.runCount - 1);
      const step = output - run.output;
      if (run.first + step === first && run.last + step === last) return;
    }
    if (first !== output || last !== output) this.identity = false;
    if (this.runCount < MAX_RUNS) this.runs.push({ output, first, last, withheld: 0 });
    const run = this.run(this.runCount++);
    run.output = output;
    run.first = first;
    run.last = last;
    run.withheld = this.withheld;
  }
}
