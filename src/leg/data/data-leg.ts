import type { DropReason, Drops } from '../../base/drops.ts';
import type { Meter } from '../../base/meter.ts';
import type { Random } from '../../base/random.ts';
import type { Timeline } from '../../base/timeline.ts';
import type { DataDescription } from '../description.ts';

/** What data channels need of their leg. */
export interface DataLeg {
  readonly id: string;
  readonly description: { readonly data?: DataDescription };
  readonly context: { readonly timeline: Timeline; readonly random: Random; readonly meter: Meter };
  readonly drops: Drops;
  drop(reason: DropReason): void;
  /** Notes that the peer was active at `time`, so that the leg is not closed as idle. */
  hear(time: number): void;
}
