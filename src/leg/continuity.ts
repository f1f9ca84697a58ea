import { isDeepStrictEqual } from 'node:util';
import type { Checkpoint } from '../base/checkpoint.ts';
import type { Timeline } from '../base/timeline.ts';
import type { Sequence, Ssrc } from '../wire/numbers.ts';

/** Where an SSRC's numbering stood. */
interface Position {
  /** Ahead of all that were sent. */
  sequence: Sequence;
  timestamp: number;
  /** When `timestamp` was sent, in ms since the epoch. */
  at: number;
  clockRate: number;
}

/** A stream whose sender Weir has asked to stop. */
export interface Sleeper {
  mid: string;
  rid?: string;
  /** Absent if it was asked outside RTCP. */
  payloadType?: number;
  /** The PauseID, or what stands for it in the leg's dialect. */
  serial?: number;
}

interface Placement {
  mid: string;
  rid?: string;
}

interface Stored {
  placements: [ssrc: Ssrc, placement: Placement][];
  sleepers: [ssrc: Ssrc, sleeper: Sleeper][];
  roles: [ssrc: Ssrc, role: string][];
  positions: [ssrc: Ssrc, position: Position][];
  paused: Ssrc[];
  slots: [mid: string, source: string][];
}

/** The parts of a session that are stored. */
interface StoredSession {
  readonly timeline: Timeline;
  readonly description: { readonly id: string };
  readonly leg: { readonly checkpoint: Checkpoint; readonly maxMembers: number };
  readonly placements: ReadonlyMap<Ssrc, { section: { mid: string }; rid: string | undefined }>;
  readonly sendStreams: ReadonlyMap<Ssrc, StoredStream>;
}

interface StoredStream {
  readonly ssrc: Ssrc;
  readonly packets: number;
  readonly renumbers: boolean;
  readonly timestamp: number;
  readonly sentAt: number;
  readonly clockRate: number;
  reserveSequences(): Sequence;
}

/** What a session must know after a restart, for its endpoint to notice no more than a gap. */
export class Continuity {
  readonly sleepers: Map<Ssrc, Sleeper>;
  /** From before the restart, for the endpoint's SSRCs that have not been heard since. */
  readonly placements: Map<Ssrc, Placement>;
  /** What each SSRC that Weir chose is for. */
  private readonly roles: Map<Ssrc, string>;
  /** From before the restart, for SSRCs that have not been sent since. */
  private readonly positions: Map<Ssrc, Position>;
  private readonly paused: Set<Ssrc>;
  private readonly slots: Map<string, string>;
  /** The slots that have not been filled since the restart. */
  private readonly promised: Map<string, string>;
  private readonly checkpoint: Checkpoint;
  private readonly name: string;

  constructor(private readonly session: StoredSession) {
    this.checkpoint = session.leg.checkpoint;
    this.name = `session ${session.description.id}`;
    const stored = this.checkpoint.part(this.name, () => this.save());
    this.sleepers = new Map(stored?.sleepers);
    this.placements = new Map(stored?.placements);
    this.roles = new Map(stored?.roles);
    this.positions = new Map(stored?.positions);
    this.paused = new Set(stored?.paused);
    this.slots = new Map(stored?.slots);
    this.promised = new Map(stored?.slots);
  }

  ssrcFor(role: string): Ssrc | undefined {
    for (const [ssrc, its] of this.roles) if (its === role) return ssrc;
    return undefined;
  }

  assign(ssrc: Ssrc, role: string): void {
    this.roles.set(ssrc, role);
    this.checkpoint.touch();
  }

  release(ssrc: Ssrc): void {
    this.roles.delete(ssrc);
  }

  sequenceOf(ssrc: Ssrc): Sequence | undefined {
    return this.positions.get(ssrc)?.sequence;
  }

  /** What the SSRC's timestamp would be by now, had it gone on. */
  timestampOf(ssrc: Ssrc): number | undefined {
    const position = this.positions.get(ssrc);
    if (!position) return undefined;
    const elapsed = Math.max(0, this.session.timeline.now - position.at);
    return (position.timestamp + Math.round((elapsed * position.clockRate) / 1000)) | 0;
  }

  /** Whether the API has paused the route. */
  isPaused(ssrc: Ssrc): boolean {
    return this.paused.has(ssrc);
  }

  setPaused(ssrc: Ssrc, paused: boolean): void {
    if (paused === this.paused.has(ssrc)) return;
    if (paused) this.paused.add(ssrc);
    else this.paused.delete(ssrc);
    this.checkpoint.touch();
  }

  setSleeper(ssrc: Ssrc, sleeper: Sleeper | undefined): void {
    const before = this.sleepers.get(ssrc);
    if (sleeper) this.sleepers.set(ssrc, sleeper);
    else this.sleepers.delete(ssrc);
    if (!isDeepStrictEqual(before, sleeper)) this.checkpoint.touch();
  }

  /** The source that an m-line carried before the restart, until it is filled again. */
  promisedTo(mid: string): string | undefined {
    return this.promised.get(mid);
  }

  /** Only an m-line's first source is worth a write of its own: speakers change too often. */
  fill(mid: string, source: string): void {
    const first = !this.slots.has(mid);
    this.slots.set(mid, source);
    this.promised.delete(mid);
    if (first) this.checkpoint.touch();
  }

  close(): void {
    this.checkpoint.forget(this.name);
  }

  private save(): Stored {
    const { sendStreams, placements } = this.session;
    const placed: Stored['placements'] = [...placements].map(([ssrc, { section, rid }]) => [
      ssrc,
      { mid: section.mid, rid },
    ]);
    const live: Stored['positions'] = [];
    for (const sendStream of sendStreams.values()) {
      const { ssrc, packets, renumbers, timestamp, sentAt, clockRate } = sendStream;
      if (packets === 0 || !renumbers) continue;
      this.positions.delete(ssrc);
      const sequence = sendStream.reserveSequences();
      live.push([ssrc, { sequence, timestamp, at: sentAt, clockRate }]);
    }
    return {
      placements: [...this.placements, ...placed].slice(-this.session.leg.maxMembers),
      sleepers: [...this.sleepers],
      roles: [...this.roles],
      positions: [...this.positions, ...live],
      paused: [...this.paused],
      slots: [...this.slots],
    };
  }
}
