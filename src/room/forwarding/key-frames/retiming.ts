import { timestampDistance } from '../../../wire/numbers.ts';

/** Replayed frames are at least this many RTP ticks apart, which leaves room for B-frames between them. */
export const FRAME_STEP = 90;
/** Live frames that would fall before the last replayed one follow it, this many times closer together. */
const SQUEEZE = 30;
/** Timestamps could wrap around to the replayed ones after twice this many ticks. */
const MAX_AGE = 2 ** 30;

/**
 * The new timestamps of a replay's frames. It keeps their order, and never changes an answer that it has
 * given, so a packet that is repaired or resent gets the timestamp of the rest of its frame.
 */
export class Retiming {
  /** The frames' own timestamps and their new ones, both in ticks since the key frame's own, ascending. */
  private readonly own: number[] = [];
  private readonly moved: number[] = [];

  constructor(private readonly keyTimestamp: number) {}

  /** Gives a frame that is later than all before it a new timestamp, as near to `wanted` as order allows. */
  add(timestamp: number, wanted: number): void {
    const earliest = (this.moved.at(-1) ?? Number.NEGATIVE_INFINITY) + FRAME_STEP;
    this.own.push(timestampDistance(timestamp, this.keyTimestamp));
    this.moved.push(Math.max(earliest, timestampDistance(wanted, this.keyTimestamp)));
  }

  hasExpiredBy(timestamp: number): boolean {
    return timestampDistance(timestamp, this.keyTimestamp) > MAX_AGE;
  }

  /** How many ticks later than its own the new timestamp of a frame is. */
  shiftOf(timestamp: number): number {
    const { own, moved } = this;
    const ticks = timestampDistance(timestamp, this.keyTimestamp);
    let before = own.length - 1;
    while (before >= 0 && (own[before] as number) > ticks) before--;
    if (before < 0) return moved[0] ?? 0;
    const since = ticks - (own[before] as number);
    const start = moved[before] as number;
    if (before === own.length - 1) return Math.max(0, start + Math.ceil(since / SQUEEZE) - ticks);
    const share = since / ((own[before + 1] as number) - (own[before] as number));
    return start + Math.ceil(share * ((moved[before + 1] as number) - start - 1)) - ticks;
  }
}
