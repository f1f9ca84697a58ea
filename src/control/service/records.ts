import { Refusal } from '../../base/refusal.ts';
import type { LegDescription } from '../../leg/description.ts';
import type { LegOptions } from '../../leg/options.ts';
import type { Negotiation } from '../../negotiation/index.ts';
import type { MediaWorker } from '../../plane/media-worker.ts';
import { WorkerDown } from '../../plane/thread.ts';
import type { RoomDescription } from '../../room/description.ts';
import type { LocalPorts } from '../../transport/description.ts';

/** All that the main thread knows of a leg, as a plain value. It holds keys. */
export interface LegRecord {
  readonly id: string;
  readonly createdAt: string;
  readonly options: LegOptions;
  readonly negotiation: Negotiation;
  /** By link id. */
  readonly ports: Record<string, LocalPorts>;
}

export function describeLeg({ id, options, negotiation }: Omit<LegRecord, 'ports'>): LegDescription {
  return { ...negotiation.leg, id, options };
}

/** A room as the main thread holds it: what was acknowledged, and enough to open it again. */
export class RoomRecord {
  readonly createdAt = new Date().toISOString();
  readonly legs = new Map<string, LegRecord>();
  closed = false;
  private lastChange: Promise<unknown> = Promise.resolve();

  constructor(
    public description: RoomDescription,
    readonly worker: MediaWorker,
  ) {}

  get id(): string {
    return this.description.id;
  }

  leg(id: string): LegRecord {
    const leg = this.legs.get(id);
    if (!leg) throw new Refusal('not-found', `Room "${this.id}" has no leg "${id}".`);
    return leg;
  }

  /** Runs one change at a time, because a leg is negotiated against all the others of its room. */
  change<Result>(task: () => Promise<Result>): Promise<Result> {
    const result = this.lastChange.then(() => {
      if (this.closed) throw noSuchRoom(this.id);
      return task();
    });
    this.lastChange = result.catch(() => {});
    return result;
  }
}

export function noSuchRoom(id: string): Refusal {
  return new Refusal('not-found', `There is no room "${id}".`);
}

/** Closing has nothing left to do when the thing has just ended by itself, or died with its worker. */
export function ignoreGone(error: unknown): void {
  if (error instanceof WorkerDown || (error instanceof Refusal && error.kind === 'not-found')) return;
  throw error;
}
