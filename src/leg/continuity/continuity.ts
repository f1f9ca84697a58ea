import type { Checkpoint } from '../../base/checkpoint.ts';
import type { Timeline } from '../../base/timeline.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import { HistoryWrites } from './history-writes.ts';
import { ReceivedHistory, type StoppedStream, type StoredReceived } from './received-history.ts';
import { type Position, SentHistory, type StoredSent } from './sent-history.ts';

/** How many of Weir's SSRCs are remembered after their routes have closed without a BYE. */
const MAX_RELEASED = 256;

interface Placement {
  mid: string;
  rid?: string;
}

/** The stored form. The first release wrote all but `received` and `sent`, and these names are fixed. */
interface Stored {
  placements: [ssrc: Ssrc, placement: Placement][];
  sleepers: [ssrc: Ssrc, stream: StoppedStream & { serial?: number }][];
  roles: [ssrc: Ssrc, role: string][];
  positions: [ssrc: Ssrc, position: Position][];
  paused: Ssrc[];
  slots: [mid: string, source: string][];
  received?: [ssrc: Ssrc, history: StoredReceived][];
  sent?: [ssrc: Ssrc, history: StoredSent][];
}

/** The parts of a session that its `Continuity` uses. */
interface StoredSession {
  readonly timeline: Timeline;
  readonly description: { readonly id: string };
  readonly leg: { readonly checkpoint: Checkpoint; readonly maxMembers: number };
  readonly placements: ReadonlyMap<Ssrc, { section: { mid: string }; rid: string | undefined }>;
  readonly localSsrcs: { has(ssrc: Ssrc): boolean };
  hasMember(ssrc: Ssrc): boolean;
}

/**
 * Owns the state that lives as long as an SSRC does on a session: from its first packet to its BYE. Streams
 * and routes come and go within that time, through holds, unsubscriptions, timeouts and restarts, while the
 * endpoint's counters and requests go on. They take up their SSRC's history here, and it is checkpointed.
 */
export class Continuity {
  readonly writes: HistoryWrites;
  /** The m-lines of the endpoint's SSRCs before the restart, for those that have not been heard since. */
  readonly placements: Map<Ssrc, Placement>;
  /** Both are in the order of first use. */
  readonly receivedSsrcs = new Map<Ssrc, ReceivedHistory>();
  readonly sentSsrcs = new Map<Ssrc, SentHistory>();
  /** The source that each slot carries or last carried, by MID. */
  private readonly slots: Map<string, string>;
  /** The slots that have not been filled since the restart. */
  private readonly promised: Map<string, string>;
  private readonly checkpoint: Checkpoint;
  private readonly name: string;

  constructor(private readonly session: StoredSession) {
    this.checkpoint = session.leg.checkpoint;
    this.name = `session ${session.description.id}`;
    this.writes = new HistoryWrites(session.timeline, this.checkpoint);
    const stored = this.checkpoint.part(this.name, (onConfirmed) => {
      onConfirmed(this.writes.noteSnapshot());
      return this.save();
    });
    this.placements = new Map(stored?.placements);
    this.slots = new Map(stored?.slots);
    this.promised = new Map(stored?.slots);
    if (stored) this.restore(stored);
  }

  /** Returns the history of an SSRC that the endpoint sends, which is empty if the SSRC is new. */
  received(ssrc: Ssrc): ReceivedHistory {
    const { receivedSsrcs, session } = this;
    const known = receivedSsrcs.get(ssrc);
    if (known) return known;
    forgetOldest(receivedSsrcs, session.leg.maxMembers, (each) => !session.hasMember(each));
    const history = new ReceivedHistory(this.writes);
    receivedSsrcs.set(ssrc, history);
    return history;
  }

  /** Returns the history of an SSRC that Weir sends, which is empty if the SSRC is new. */
  sent(ssrc: Ssrc): SentHistory {
    const { sentSsrcs, session } = this;
    const known = sentSsrcs.get(ssrc);
    if (known) return known;
    const history = new SentHistory(this.writes);
    sentSsrcs.set(ssrc, history);

    forgetOldest(sentSsrcs, MAX_RELEASED, (each) => each !== ssrc && !session.localSsrcs.has(each));
    return history;
  }

  /**
   * Returns the SSRC that Weir last used for `role`, unless that is in use, or had another clock rate than
   * the one now needed (RFC 7160 §4.1).
   */
  ssrcFor(role: string, clockRate?: number): Ssrc | undefined {
    let latest: Ssrc | undefined;
    for (const [ssrc, history] of this.sentSsrcs)
      if (history.role === role && !this.session.localSsrcs.has(ssrc)) latest = ssrc;
    const before = latest === undefined ? undefined : this.sent(latest).clockRate;
    return clockRate === undefined || (before ?? clockRate) === clockRate ? latest : undefined;
  }

  assign(ssrc: Ssrc, role: string): void {
    const history = this.sent(ssrc);
    history.reset();
    history.role = role;
    this.writes.touch();
  }

  /** Call this when one of the endpoint's SSRCs has said BYE or timed out. */
  memberLeft(ssrc: Ssrc, bye: boolean): void {
    for (const history of this.sentSsrcs.values()) history.withdrawRequestsOf(ssrc);
    if (bye && this.receivedSsrcs.delete(ssrc)) this.touchSoon();
  }

  /**
   * Call this when Weir has said BYE for an SSRC, or given it up. One that SDP announces keeps its numbering.
   */
  endSent(ssrc: Ssrc, announced = false): void {
    if (announced) this.sentSsrcs.get(ssrc)?.reset();
    else if (this.sentSsrcs.delete(ssrc)) this.touchSoon();
  }

  /** Returns the source that a slot carried before the restart, until it is filled again. */
  promisedTo(mid: string): string | undefined {
    return this.promised.get(mid);
  }

  /** Notes a slot's source. Only its first causes a write, because speakers change too often. */
  fill(mid: string, source: string): void {
    const first = !this.slots.has(mid);
    this.slots.set(mid, source);
    this.promised.delete(mid);
    if (first) this.writes.touch();
  }

  touchSoon(): void {
    this.writes.touchSoon();
  }

  close(): void {
    this.writes.close();
    this.checkpoint.forget(this.name);
  }

  private restore(stored: Stored): void {
    for (const [ssrc, history] of stored.received ?? [])
      this.receivedSsrcs.set(ssrc, new ReceivedHistory(this.writes, history));
    for (const [ssrc, { serial, ...stopped }] of stored.sleepers)
      Object.assign(this.received(ssrc), { stopped, pauseId: serial });
    const [roles, positions, rests] = [
      new Map(stored.roles),
      new Map(stored.positions),
      new Map(stored.sent),
    ];
    for (const ssrc of new Set([...roles.keys(), ...positions.keys(), ...rests.keys(), ...stored.paused])) {
      const history = new SentHistory(this.writes, positions.get(ssrc), rests.get(ssrc));
      history.role = roles.get(ssrc);
      history.pausedByApi = stored.paused.includes(ssrc);
      this.sentSsrcs.set(ssrc, history);
    }
  }

  private save(): Stored {
    const placed = [...this.session.placements].map(([ssrc, { section, rid }]): [Ssrc, Placement] => [
      ssrc,
      { mid: section.mid, rid },
    ]);
    const stored: Required<Stored> = {
      placements: [...this.placements, ...placed].slice(-this.session.leg.maxMembers),
      slots: [...this.slots],
      ...{ sleepers: [], received: [], roles: [], positions: [], paused: [], sent: [] },
    };
    for (const [ssrc, history] of this.receivedSsrcs) {
      stored.received.push([ssrc, history.save()]);
      if (history.stopped) stored.sleepers.push([ssrc, { ...history.stopped, serial: history.pauseId }]);
    }
    for (const [ssrc, history] of this.sentSsrcs) {
      const { position, rest } = history.save();
      if (history.role !== undefined) stored.roles.push([ssrc, history.role]);
      if (position) stored.positions.push([ssrc, position]);
      if (history.pausedByApi) stored.paused.push(ssrc);
      if (rest.source !== undefined || rest.video || rest.requests) stored.sent.push([ssrc, rest]);
    }
    return stored;
  }
}

/** Of the SSRCs that are out of use, forgets all but the latest `keep`. */
function forgetOldest(histories: Map<Ssrc, unknown>, keep: number, isUnused: (ssrc: Ssrc) => boolean): void {
  if (histories.size <= keep) return;
  for (const ssrc of [...histories.keys()].filter(isUnused).slice(0, -keep)) histories.delete(ssrc);
}
