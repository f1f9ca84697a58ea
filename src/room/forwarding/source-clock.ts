import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { LegState } from '../../leg/state.ts';
import { timestampDistance } from '../../wire/numbers.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import type { ParsedPacket } from './parsed-packet.ts';

/** A report further than this from the others under its CNAME shows that the sender's clock was set. */
const MAX_SKEW_MS = 3000;
const MAX_CNAMES = 256;

/** How far Weir's clock is ahead of each of a leg's, by CNAME. */
const offsets = new WeakMap<LegState, Map<string, number>>();

/**
 * Ties a stream's timestamps to Weir's clock. Streams with one CNAME share one offset from their
 * sender's wall clock, so they stay in step however their paths differ. Until the sender has told
 * its clock, arrival times stand in for it.
 */
export class SourceClock {
  private timestamp = 0;
  private time = 0;
  private learnedAt = 0;

  constructor(private readonly stream: ReceiveStream) {}

  /**
   * Takes the first packet of each frame. Returns whether that brought the sender's own clock for the first
   * time.
   */
  note({ timestamp, arrival }: RtpPacket): boolean {
    const first = this.learnedAt === 0;
    if (this.follow()) return first;
    this.learnedAt = 0;
    this.timestamp = timestamp;
    this.time = arrival;
    return false;
  }

  /** Sets `media.time`. The time is not returned, because V8 would box it for every packet. */
  date(media: ParsedPacket): void {
    const ticks = timestampDistance(media.packet.timestamp, this.timestamp);
    media.time = this.time + (ticks * 1000) / this.stream.format.clockRate;
  }

  timestampAt(time: number): number {
    return this.timestamp + Math.round(((time - this.time) * this.stream.format.clockRate) / 1000);
  }

  private follow(): boolean {
    const { clock } = this.stream.member;
    if (!clock.known || clock.learnedAt === this.learnedAt) return clock.known;
    const wall = 1000 * (clock.ntp.seconds + clock.ntp.fraction / 2 ** 32);
    this.learnedAt = clock.learnedAt;
    this.timestamp = clock.timestamp;
    this.time = wall + this.sharedOffset(clock.learnedAt - wall);
    return true;
  }

  private sharedOffset(measured: number): number {
    const { member, session } = this.stream;
    let byCname = offsets.get(session.leg);
    if (!byCname || byCname.size >= MAX_CNAMES) {
      byCname = new Map();
      offsets.set(session.leg, byCname);
    }
    const shared = byCname.get(member.cname ?? '');
    if (shared !== undefined && Math.abs(shared - measured) < MAX_SKEW_MS) return shared;
    byCname.set(member.cname ?? '', measured);
    return measured;
  }
}
