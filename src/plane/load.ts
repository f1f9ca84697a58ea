import type { Meter } from '../base/meter.ts';
import type { Load } from '../room/overload.ts';
import { LATE_FRAMES } from '../room/transcoding/metrics.ts';
import { FORWARDING_DELAY, KERNEL_DROPS } from '../transport/udp/metrics.ts';

/**
 * A worker is behind if packets wait this many seconds on average, which is a whole audio frame. One that
 * keeps up takes a hundredth of it.
 */
const MAX_MEAN_DELAY = 0.02;
/**
 * A worker is also behind if the kernel drops this share of its packets, because a small socket buffer
 * overflows before its packets have waited long.
 */
const MAX_LOST_SHARE = 0.01;

/**
 * Works out a thread's load from metrics that it keeps anyway, so that the packet path does no extra work for
 * it.
 */
export class LoadSampler {
  private utilisation = performance.eventLoopUtilization();
  private totals = { packets: 0, delay: 0, lost: 0, lateFrames: 0, slept: 0 };

  constructor(
    private readonly meter: Meter,
    private readonly network: { readonly slept: number },
  ) {}

  /** Returns the load since the last call. */
  sample(): Load {
    const { meter, totals: before, utilisation: earlier } = this;
    const delays = meter.series(FORWARDING_DELAY);
    const now = {
      packets: delays.counts.reduce((sum, count) => sum + count, 0),
      delay: delays.value,
      lost: meter.series(KERNEL_DROPS).value,
      lateFrames: meter.series(LATE_FRAMES).value,
      slept: this.network.slept,
    };
    this.totals = now;
    this.utilisation = performance.eventLoopUtilization();
    const packets = now.packets - before.packets;
    const { active, idle } = performance.eventLoopUtilization(this.utilisation, earlier);
    return {
      // An idle thread can read just below zero, which would rank it ahead of every other.
      utilisation: Math.max(0, (active - (now.slept - before.slept)) / (active + idle) || 0),
      behind:
        now.delay - before.delay > MAX_MEAN_DELAY * packets ||
        now.lost - before.lost > MAX_LOST_SHARE * packets ||
        now.lateFrames > before.lateFrames,
    };
  }
}
