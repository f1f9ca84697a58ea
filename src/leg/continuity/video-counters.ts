import type { HistoryWrites } from './history-writes.ts';

/**
 * The last value sent of a wrapping counter in video. What is stored is a bound ahead of it, from which a
 * restarted server goes on: receivers discard a key frame whose numbers are behind those they have seen.
 */
export class VideoCounter {
  readonly mask: number;
  /** Whether a new bound is stored before the counter reaches the last one. */
  isReserved: boolean;
  /** The value at which a write was last made or asked for; undefined until one has been sent. */
  private renewedAt: number | undefined;

  /** The bound is `span` ahead, which must be less than half of the counter's range. */
  constructor(
    private readonly writes: HistoryWrites,
    bits: number,
    private readonly span: number,
    public last: number | undefined,
  ) {
    this.mask = 2 ** bits - 1;
    this.isReserved = span > 0;
  }

  note(value: number): void {
    this.last = value & this.mask;
    if (this.renewedAt !== undefined && 3 * ((value - this.renewedAt) & this.mask) < 2 * this.span) return;
    this.renewedAt = value;
    if (this.isReserved) this.writes.touchSoon();
  }

  /** The bound moves only if the counter has, so that several restarts in a row make no long jump. */
  save(): number | undefined {
    if (this.renewedAt === undefined || this.last === undefined) return this.last;
    this.renewedAt = this.last;
    return (this.last + this.span) & this.mask;
  }
}

export type StoredCounters = Partial<Record<'frame' | 'picture' | 'base' | 'key', number>>;

/** The numbers in video that must run on for as long as its SSRC does. */
export class VideoCounters {
  /** The dependency descriptor's frame number. */
  readonly frame: VideoCounter;
  /** VP8's and VP9's picture id and TL0PICIDX, and VP8's KEYIDX. */
  readonly picture: VideoCounter;
  readonly base: VideoCounter;
  readonly key: VideoCounter;

  constructor(writes: HistoryWrites, stored: StoredCounters = {}) {
    this.frame = new VideoCounter(writes, 16, 8192, stored.frame);
    this.picture = new VideoCounter(writes, 15, 4096, stored.picture);
    this.base = new VideoCounter(writes, 8, 120, stored.base);
    this.key = new VideoCounter(writes, 5, 0, stored.key);
  }

  save(): StoredCounters {
    const { frame, picture, base, key } = this;
    return { frame: frame.save(), picture: picture.save(), base: base.save(), key: key.save() };
  }
}
