import { type Random, randomBits } from '../base/random.ts';
import type { Ssrc } from '../wire/numbers.ts';
import type { Continuity } from './continuity/continuity.ts';
import type { SessionDescription } from './description.ts';

/** What `LocalSsrcs` needs of its session. */
interface SsrcSpace {
  readonly random: Random;
  readonly description: SessionDescription;
  readonly continuity: Pick<Continuity, 'ssrcFor' | 'assign'>;
  isRemote(ssrc: Ssrc): boolean;
}

/** The SSRCs that Weir sends RTP or RTCP under in one session. */
export class LocalSsrcs {
  private readonly claimed = new Set<Ssrc>();

  constructor(private readonly session: SsrcSpace) {}

  get size(): number {
    return this.claimed.size;
  }

  has(ssrc: Ssrc): boolean {
    return this.claimed.has(ssrc);
  }

  /** Takes `ssrc` for sending, unless either side uses it. */
  claim(ssrc: Ssrc): boolean {
    if (this.claimed.has(ssrc) || this.session.isRemote(ssrc)) return false;
    this.claimed.add(ssrc);
    return true;
  }

  /** Takes the SSRC that `role` had before a restart, if it had one. */
  reclaim(role: string, clockRate?: number): Ssrc | undefined {
    const ssrc = this.session.continuity.ssrcFor(role, clockRate);
    return ssrc !== undefined && this.claim(ssrc) ? ssrc : undefined;
  }

  /**
   * Takes a free SSRC, which `role` keeps through restarts. Undefined only in a subsession, whose prefix
   * leaves Weir 256.
   */
  claimAny(role: string, clockRate?: number): Ssrc | undefined {
    const former = this.reclaim(role, clockRate);
    if (former !== undefined) return former;
    const { description, random, continuity } = this.session;
    const prefix = description.subsession?.localPrefix;
    const start = randomBits(random, 32);
    for (let step = 0; step < 256; step++) {
      const ssrc = prefix === undefined ? (start + step) >>> 0 : prefix * 256 + ((start + step) & 0xff);
      if (ssrc === 0 || !this.claim(ssrc)) continue;
      continuity.assign(ssrc, role);
      return ssrc;
    }
    return undefined;
  }

  release(ssrc: Ssrc): void {
    this.claimed.delete(ssrc);
  }
}
