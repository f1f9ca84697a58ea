import type { Memory } from '../../wire/datagram.ts';

export const BLOCK_BYTES = 32 * 1024;

/**
 * Blocks of a worker's packet memory, for packets that must be kept for longer than its packet store keeps
 * them. A block is known by its offset in `memory`. Those given back are used again first, so that the system
 * backs no more pages than were ever needed at once.
 */
export class BlockPool {
  private readonly free: number[] = [];
  private untouched: number;

  /** The pool is `memory[start, end)`. */
  constructor(
    readonly memory: Memory,
    start: number,
    private readonly end: number,
  ) {
    this.untouched = start;
  }

  /** Returns a block, or undefined if all are taken. */
  take(): number | undefined {
    if (this.free.length > 0 || this.untouched + BLOCK_BYTES > this.end) return this.free.pop();
    this.untouched += BLOCK_BYTES;
    return this.untouched - BLOCK_BYTES;
  }

  giveBack(blocks: readonly number[]): void {
    this.free.push(...blocks);
  }
}
