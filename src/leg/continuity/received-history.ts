import { isDeepStrictEqual } from 'node:util';
import type { ExtendedSequence } from '../../wire/numbers.ts';
import type { EcnCounters } from '../../wire/rtcp/packets.ts';
import { CumulativeCounts, type Totals } from './cumulative-counts.ts';
import type { HistoryWrites } from './history-writes.ts';

/** Where a stream belongs, for finding it again while its sender is stopped and sends nothing to tell by. */
export interface StoppedStream {
  mid: string;
  rid?: string;
  /** Absent if the sender was stopped by an event, and not by RTCP. */
  payloadType?: number;
}

/** H.264 or H.265 parameter sets, in base64. */
export interface KeptSets {
  codec: string;
  units: string[];
  /** The sets that the sender's SDP had when these came. */
  signalled?: string;
}

export interface StoredReceived {
  totals?: Totals;
  pauseId?: number;
  firSerial?: number;
  limitedBy?: 'remb' | 'tmmbr';
  parameterSets?: KeptSets;
  keyFrameCodec?: string;
}

/**
 * What Weir knows of one SSRC that the endpoint sends, and has told its sender. It outlives the
 * `ReceiveStream`, which a hold, a timeout or a restart ends while the sender's own state goes on.
 */
export class ReceivedHistory {
  /** Set while Weir has stopped the sender, which then stays silent until Weir asks again. */
  stopped: StoppedStream | undefined;
  /**
   * Whether the SSRC has timed out since it was stopped, and so is not to be asked until it is heard again.
   */
  timedOut = false;
  /** The PauseID of Weir's last request, or its sequence number in the draft dialect. */
  pauseId: number | undefined;
  /** The sequence number of Weir's last FIR. A sender ignores one that repeats it (RFC 5104 §4.3.1.1). */
  firSerial: number;
  /** Set while Weir has limited the sender's bitrate, which holds until Weir lifts it. */
  limitedBy: StoredReceived['limitedBy'];
  /** The parameter sets that came in band, which the sender may never repeat. */
  parameterSets: KeptSets | undefined;
  /** The codec in which Weir has recognised a key frame, and so can tell the next one too. */
  keyFrameCodec: string | undefined;
  private readonly counts: CumulativeCounts;
  private restored: boolean;

  constructor(
    private readonly writes: HistoryWrites,
    stored?: StoredReceived,
  ) {
    this.counts = new CumulativeCounts(stored?.totals);
    this.restored = stored !== undefined;
    this.pauseId = stored?.pauseId;
    // The stored number may be a few behind, so a restarted server goes on from far away.
    this.firSerial = stored ? ((stored.firSerial ?? 0) + 128) & 0xff : 0;
    this.limitedBy = stored?.limitedBy;
    this.parameterSets = stored?.parameterSets;
    this.keyFrameCodec = stored?.keyFrameCodec;
  }

  /** Whether the sender has been paused by RTCP, and sends nothing until it is asked to resume. */
  get isPaused(): boolean {
    return this.stopped?.payloadType !== undefined;
  }

  /** The reception statistics from which a new stream with this SSRC goes on. */
  get totals(): Totals | undefined {
    return this.counts.latest;
  }

  /** Returns true once, for the SSRC's first stream after a restart. */
  takeRestored(): boolean {
    const { restored } = this;
    this.restored = false;
    return restored;
  }

  /** Call this with whatever is reported to the sender, and when the stream ends. */
  noteTotals(highest: ExtendedSequence, counters: EcnCounters): void {
    if (this.counts.note(highest, counters)) this.writes.countsChanged();
  }

  setStopped(stopped: StoppedStream | undefined, pauseId = this.pauseId): void {
    if (isDeepStrictEqual(stopped, this.stopped) && pauseId === this.pauseId) return;
    this.stopped = stopped;
    this.pauseId = pauseId;
    this.writes.touch();
  }

  setLimitedBy(limitedBy: StoredReceived['limitedBy']): void {
    if (limitedBy === this.limitedBy) return;
    this.limitedBy = limitedBy;
    this.writes.touchSoon();
  }

  setParameterSets(sets: KeptSets): void {
    if (isDeepStrictEqual(sets, this.parameterSets)) return;
    this.parameterSets = sets;
    this.writes.touchSoon();
  }

  noteKeyFrame(codec: string): void {
    if (codec === this.keyFrameCodec) return;
    this.keyFrameCodec = codec;
    this.writes.touchSoon();
  }

  save(): StoredReceived {
    const { pauseId, firSerial, limitedBy, parameterSets, keyFrameCodec } = this;
    return { totals: this.totals, pauseId, firSerial, limitedBy, parameterSets, keyFrameCodec };
  }
}
