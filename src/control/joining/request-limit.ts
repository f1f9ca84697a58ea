import { TokenBucket } from '../../base/token-bucket.ts';

/**
 * A request costs one token, and one more for each so many bytes, as the work of reading SDP grows with its
 * size.
 */
const BYTES_PER_TOKEN = 8192;

const CLOCK = {
  get now(): number {
    return performance.now();
  },
};

/** Limits the rate of guests' requests, on the system clock. */
export class RequestLimit {
  private readonly bucket: TokenBucket;

  constructor(perSecond: number, burst: number) {
    this.bucket = new TokenBucket(CLOCK, perSecond, burst);
  }

  /** Counts a request with a body of `bytes`, and returns whether it is within the limit. */
  admit(bytes = 0): boolean {
    return this.bucket.spend(1 + Math.floor(bytes / BYTES_PER_TOKEN));
  }
}
