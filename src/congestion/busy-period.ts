import { MARKED, UNREPORTED } from './packet-results.ts';
import type { PacketWindow } from './packet-window.ts';

/** A packet that waited this long, in ms, found the bottleneck busy. */
export const BUSY_DELAY_MS = 10;
/**
 * The shortest period that gives a usable rate. A CE mark comes from the bottleneck itself, so less is needed
 * then.
 */
const MIN_BUSY = { ms: 100, packets: 4 };
export const MIN_MARKED = { ms: 25, packets: 3 };

/**
 * The latest run of packets that all had to queue. They left the bottleneck back to back, and so show its
 * rate.
 */
export interface BusyPeriod {
  /** The rates into and out of the bottleneck, in bit/s. */
  offered: number;
  delivered: number;
  /** The queuing delays of the first and last packets, in ms. */
  firstDelay: number;
  lastDelay: number;
}

/**
 * Finds the busy period among the packets sent after `since`, if there is one. `isShared` says that a bulk
 * transfer is in the same queue.
 */
export function findBusyPeriod(
  window: PacketWindow,
  since: number,
  isShared: boolean,
): BusyPeriod | undefined {
  let first = -1;
  let last = -1;
  let arrived = 0;
  for (let row = window.end - 1; row >= window.first && window.sent(row) > since; row--) {
    if (window.delay(row) < BUSY_DELAY_MS || window.flags(row) & UNREPORTED) break;
    if (!window.hasArrival(row)) continue;
    first = row;
    if (arrived++ === 0) last = row;
  }
  if (arrived === 0) return undefined;
  const least = window.flags(last) & MARKED ? MIN_MARKED : MIN_BUSY;
  if (arrived < least.packets || window.arrival(last) - window.arrival(first) < least.ms) return undefined;

  // The first packet is not counted, as it was sent and delivered before the spans begin.
  let offeredBytes = 0;
  for (let row = first + 1; row <= last; row++) offeredBytes += window.bytes(row);
  const offered = (8000 * offeredBytes) / Math.max(1, window.sent(last) - window.sent(first));
  return {
    offered,
    delivered: Math.min(offered, drainRate(window, first, last, arrived > 3 && !isShared)),
    firstDelay: window.delay(first),
    lastDelay: window.delay(last),
  };
}

/**
 * The rate at which rows `first` to `last` arrived. Leaving out the longest gap does not change a
 * bottleneck's rate, but hides a stall of the path. In a shared queue the gap must count, since it is the
 * other flow's burst.
 */
function drainRate(window: PacketWindow, first: number, last: number, skipsLongestGap: boolean): number {
  let bytes = 0;
  let longestGap = 0;
  let bytesAfterGap = 0;
  for (let row = first + 1, previous = first; row <= last; row++) {
    if (!window.hasArrival(row)) continue;
    const gap = window.arrival(row) - window.arrival(previous);
    if (skipsLongestGap && gap > longestGap) {
      longestGap = gap;
      bytesAfterGap = window.bytes(row);
    }
    bytes += window.bytes(row);
    previous = row;
  }
  const ms = window.arrival(last) - window.arrival(first) - longestGap;
  return (8000 * (bytes - bytesAfterGap)) / Math.max(1, ms);
}
