import { Refusal } from '../../base/refusal.ts';
import type { Timeline } from '../../base/timeline.ts';
import { Capture, type CaptureChunk, type CaptureOptions, type Tap } from './capture.ts';

/** The most captures on one worker. Each has a limited size, so this bounds their memory. */
const MAX_CAPTURES = 4;

/** One worker's captures. They outlive their legs, so that the last packets can be read. */
export class Captures {
  private readonly byId = new Map<string, Capture>();

  constructor(private readonly timeline: Timeline) {}

  start(id: string, tap: Tap, options: CaptureOptions): void {
    if (tap.capture) throw new Refusal('conflict', 'The leg is being captured already.');
    if (this.byId.size >= MAX_CAPTURES)
      throw new Refusal('exhausted', `The room's worker has ${MAX_CAPTURES} captures, which is its limit.`);
    this.byId.set(id, new Capture(this.timeline, tap, options));
  }

  /**
   * Returns what a capture has recorded since the last call. One that was lost in a worker's crash reads as
   * ended.
   */
  read(id: string): CaptureChunk {
    return this.byId.get(id)?.read() ?? { bytes: new Uint8Array(), ended: true };
  }

  discard(id: string): void {
    this.byId.get(id)?.end();
    this.byId.delete(id);
  }
}
