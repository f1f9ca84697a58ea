import { isDeepStrictEqual } from 'node:util';
import { type ExtendedSequence, type Ssrc, timestampDistance } from '../../wire/numbers.ts';
import type { BitrateLimit } from '../../wire/rtcp/packets.ts';
import type { HistoryWrites } from './history-writes.ts';
import { ReporterHistory, type StoredReporter } from './reporter-history.ts';
import { type StoredCounters, VideoCounters } from './video-counters.ts';

const MAX_REPORTERS = 16;
/** Timestamps may be this far ahead of what is stored, as any restart takes longer. */
const MAX_LEAD_MS = 200;
/** Stands for what a position of the first release has skipped, and is more than any count of losses. */
const UNKNOWN_SKIP = 2 ** 24;

/** The counts of an SR. */
export interface SenderCounts {
  packets: number;
  octets: number;
}

/** The `SendStream` that is using the SSRC now. Its counts begin at zero. */
export interface Sender extends Readonly<SenderCounts> {
  readonly highest: ExtendedSequence;
  readonly timestamp: number;
  readonly sentAt: number;
  readonly clockRate: number;
  readonly renumbers: boolean;
  reserveSequences(): ExtendedSequence;
}

/** Where an SSRC's numbering is to go on after a restart. The first release stored no counts. */
export interface Position extends Partial<SenderCounts> {
  /** A sequence number ahead of all that were sent. */
  sequence: ExtendedSequence;
  /** The most numbers that have been skipped by going on from here, and from earlier positions. */
  skipped?: number;
  timestamp: number;
  /** When `timestamp` was sent, in ms since the epoch. */
  at: number;
  clockRate: number;
}

/** What the endpoint has asked of a route by RTCP. */
export interface PauseRequests {
  dialect: 'rfc7728' | 'draft' | 'tmmbr' | undefined;
  paused: boolean;
  pauseId?: number;
  /** The SSRCs that have asked for a pause, with their requests' sequence numbers in the draft dialect. */
  pausers: { ssrc: Ssrc; serial?: number }[];
  limits: BitrateLimit['entries'];
}

export interface StoredSent {
  source?: string;
  hasOwnClock?: true;
  video?: StoredCounters;
  requests?: PauseRequests;
  reporters?: [ssrc: Ssrc, reporter: StoredReporter][];
}

/**
 * What the endpoint has been sent under one SSRC, and what it has asked of that SSRC. It outlives the route
 * and its `SendStream`, which a hold, an unsubscription, a timeout or a restart ends without a BYE.
 */
export class SentHistory {
  /** What Weir chose the SSRC for, if it did. The same purpose gets the same SSRC again. */
  role: string | undefined;
  pausedByApi = false;
  requests: PauseRequests | undefined;
  /** What an SR counts beyond the packets of the present `SendStream`. */
  countsBefore: SenderCounts;
  /** The last sequence number before the present `SendStream`. */
  previous: ExtendedSequence | undefined;
  /** The most sequence numbers that restarts have skipped, which the endpoint counts as lost. */
  readonly skipped: number;
  /** In a translator, whether the SSRC has carried transcoded audio, and so has left its source's timestamps. */
  hasOwnClock: boolean;
  private video: VideoCounters | undefined;
  /** In a translator, the source whose packets the SSRC carries. */
  private source: string | undefined;
  private sender: Sender | undefined;
  /** The position last stored, or to be stored while there is no sender. */
  private position: Position | undefined;
  private readonly reporters = new Map<Ssrc, ReporterHistory>();

  constructor(
    private readonly writes: HistoryWrites,
    position?: Position,
    stored: StoredSent = {},
  ) {
    this.position = position;
    this.previous = position?.sequence;
    this.skipped = position ? (position.skipped ?? UNKNOWN_SKIP) : 0;
    this.countsBefore = { packets: position?.packets ?? 0, octets: position?.octets ?? 0 };
    this.source = stored.source;
    this.hasOwnClock = stored.hasOwnClock ?? false;
    this.video = stored.video && new VideoCounters(writes, stored.video);
    this.requests = stored.requests;
    for (const [ssrc, reporter] of stored.reporters ?? [])
      this.reporters.set(ssrc, this.openReporter(reporter));
  }

  /** The SSRCs that have paused or limited the route. */
  get requesters(): Ssrc[] {
    return [...(this.requests?.pausers ?? []), ...(this.requests?.limits ?? [])].map(({ ssrc }) => ssrc);
  }

  /** The sequence number of the last packet sent, as far as that is known. */
  get lastSequence(): ExtendedSequence {
    return this.sender?.packets ? this.sender.highest : (this.previous ?? 0);
  }

  get videoCounters(): VideoCounters {
    this.video ??= new VideoCounters(this.writes);
    return this.video;
  }

  /** The clock rate of the packets last sent before the present `SendStream`. */
  get clockRate(): number | undefined {
    return this.position?.clockRate;
  }

  /** Returns the timestamp that the SSRC would have reached by `now`, had it gone on. */
  timestampAt(now: number): number | undefined {
    if (!this.position) return undefined;
    const { timestamp, at, clockRate } = this.position;
    return (timestamp + Math.round((Math.max(0, now - at) * clockRate) / 1000)) | 0;
  }

  /** Returns the counts for an SR, over every `SendStream` that the SSRC has had. */
  senderCounts(): SenderCounts {
    const { packets, octets } = this.totalCounts();
    if (this.hasOutrunPosition(octets)) this.writes.touchSoon();
    return { packets: packets >>> 0, octets: octets >>> 0 };
  }

  attach(sender: Sender): void {
    this.sender = sender;
  }

  detach(sender: Sender): void {
    if (sender !== this.sender) return;
    if (sender.packets > 0) {
      this.position = this.positionOf(sender);
      this.previous = sender.highest;
      this.writes.touchSoon();
    }
    this.countsBefore = this.totalCounts();
    this.sender = undefined;
  }

  /** Names the source that the SSRC carries. If it is another than before, only the numbering goes on. */
  setSource(source: string): void {
    if (this.source !== undefined && this.source !== source) this.reset();
    this.source = source;
  }

  /** Forgets all that concerns the stream that the SSRC carried, and keeps the numbering. */
  reset(): void {
    this.setRequests(false, undefined);
    this.reporters.clear();
  }

  setRequests(pausedByApi: boolean, requests: PauseRequests | undefined): void {
    const byApi = pausedByApi !== this.pausedByApi;
    if (!byApi && isDeepStrictEqual(requests, this.requests)) return;
    this.pausedByApi = pausedByApi;
    this.requests = requests;
    if (byApi) this.writes.touch();
    else this.writes.touchSoon();
  }

  /** An SSRC's requests end when it says BYE or times out (RFC 7728 §6.3, RFC 5104 §4.2.1.2). */
  withdrawRequestsOf(requester: Ssrc): void {
    const { requests } = this;
    if (!requests) return;
    const pausers = requests.pausers.filter(({ ssrc }) => ssrc !== requester);
    const limits = requests.limits.filter(({ ssrc }) => ssrc !== requester);
    this.setRequests(this.pausedByApi, {
      ...requests,
      paused: requests.paused && pausers.length > 0,
      pausers,
      limits,
    });
  }

  /** Returns what a translator has passed on of one receiver's reports about the SSRC. */
  reporter(ssrc: Ssrc): ReporterHistory {
    const { reporters } = this;
    const reporter = reporters.get(ssrc) ?? this.openReporter();
    reporters.set(ssrc, reporter);
    if (reporters.size > MAX_REPORTERS) reporters.delete(reporters.keys().next().value as Ssrc);
    return reporter;
  }

  /**
   * While packets keep their source's numbers, a restart disturbs neither them nor the reports about them.
   */
  save(): { position: Position | undefined; rest: StoredSent } {
    const { sender, source, requests } = this;
    if (sender?.renumbers && sender.packets > 0) this.position = this.positionOf(sender);
    const { position } = this;
    const reporters =
      position && [...this.reporters].map(([ssrc, each]): [Ssrc, StoredReporter] => [ssrc, each.save()]);
    const hasOwnClock = this.hasOwnClock || undefined;
    return { position, rest: { source, hasOwnClock, video: this.video?.save(), requests, reporters } };
  }

  /** Timestamps outrun the clock when a source's clock is fast, or earlier frames are sent in a burst. */
  private hasOutrunPosition(octets: number): boolean {
    const { position, sender } = this;
    if (!position || !sender?.packets) return false;
    const lead = timestampDistance(sender.timestamp, this.timestampAt(sender.sentAt) as number);
    return octets > (position.octets ?? octets) || (1000 * lead) / sender.clockRate > MAX_LEAD_MS;
  }

  private totalCounts(): SenderCounts {
    const { countsBefore, sender } = this;
    return {
      packets: countsBefore.packets + (sender?.packets ?? 0),
      octets: countsBefore.octets + (sender?.octets ?? 0),
    };
  }

  /** The counts include the reserved packets, at twice the mean size, so that no later SR exceeds them. */
  private positionOf(sender: Sender): Position {
    const { highest, timestamp, sentAt, clockRate } = sender;
    const sequence = sender.reserveSequences();
    const reserved = sequence - highest;
    const total = this.totalCounts();
    const octets = total.octets + 2 * reserved * Math.ceil(sender.octets / sender.packets);
    const skipped = this.skipped + reserved;
    return { sequence, skipped, timestamp, at: sentAt, clockRate, packets: total.packets + reserved, octets };
  }

  private openReporter(stored?: StoredReporter): ReporterHistory {
    return new ReporterHistory(() => {
      if (this.position || this.sender?.renumbers) this.writes.countsChanged();
    }, stored);
  }
}
