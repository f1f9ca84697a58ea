import { holdOff, type PausePeer, regularInterval, roundTripOf } from './peer.ts';
import type { Goal } from './requesters/requester.ts';

/**
 * Returns how many ms to wait after `attempts` unanswered requests. The wait doubles, up to the report
 * interval.
 */
export function retryDelay(peer: PausePeer, goal: Goal, attempts: number): number {
  // PAUSED arrives after a round trip and the sender's hold-off. A RESUME is repeated sooner, because a
  // receiver is waiting.
  const first = 100 + (goal === 'pause' ? roundTripOf(peer) + holdOff(peer) : 1.5 * roundTripOf(peer, 100));
  return Math.min(first * 2 ** Math.max(0, attempts - 1), Math.max(first, regularInterval(peer)));
}

/**
 * Returns how many ms to wait after a refusal: 2 to 5 report intervals for PAUSE, and 1 to 2 for RESUME (RFC
 * 7728 §8.1, §8.3).
 */
export function refusalDelay(peer: PausePeer, goal: Goal): number {
  return regularInterval(peer) * (goal === 'pause' ? 2 + 3 * peer.random() : 1 + peer.random());
}
