import { type DropReason, type Drops, dropReasons } from '../base/drops.ts';
import type { Timeline } from '../base/timeline.ts';
import { TokenBucket } from '../base/token-bucket.ts';
import type { LegSettings } from './settings.ts';

const DROP = dropReasons('packet-rate-limit', 'rtcp-rate-limit', 'ssrc-rate-limit');

/**
 * An audio packet costs this many tokens: audio is never shed, and no audio codec needs the packet rate of
 * video.
 */
const AUDIO_COST = 4;
/** RTCP costs far more to handle than RTP, in proportion to its length. A token pays for this many bytes. */
const RTCP_BYTES_PER_TOKEN = 128;
const RTCP_TOKENS_PER_PACKET = 1 / 20;
/** An endpoint may send this much RTCP, however low its packet rate limit is. */
const MIN_RTCP_TOKENS = 100;
/** A leg with a lower SSRC limit may still change SSRCs as often as one with this limit. */
const MIN_SSRCS = 64;
/** How many times in a row a leg may replace all its SSRCs at once. */
const TURNOVERS = 4;
/**
 * A new stream permanently uses one of the SSRCs that each receiver's SRTP key allows, so new streams are
 * earned slowly.
 */
const STREAM_TURNOVER_SECONDS = 640;

/** Limits how fast one leg may make work for its worker. Each method counts a drop when it returns false. */
export class LegLimits {
  private readonly packets: TokenBucket;
  private readonly rtcp: TokenBucket;
  private readonly members: TokenBucket;
  private readonly streams: TokenBucket;

  /** Until it is configured, it limits nothing. */
  constructor(
    timeline: Timeline,
    private readonly drops: Drops,
  ) {
    this.packets = new TokenBucket(timeline);
    this.rtcp = new TokenBucket(timeline);
    this.members = new TokenBucket(timeline);
    this.streams = new TokenBucket(timeline);
  }

  /** A leg that may have more SSRCs than an endpoint, as a relay may, has all its limits raised alike. */
  configure({ maxPacketRate, maxSsrcsPerLeg }: LegSettings, maxMembers: number): void {
    const packets = (maxPacketRate * maxMembers) / maxSsrcsPerLeg;
    const rtcp = Math.max(MIN_RTCP_TOKENS, packets * RTCP_TOKENS_PER_PACKET);
    this.packets.resize(packets, packets);
    this.rtcp.resize(rtcp, rtcp);
    const ssrcs = Math.max(MIN_SSRCS, maxMembers);
    this.members.resize(ssrcs, TURNOVERS * ssrcs);
    this.streams.resize(ssrcs / STREAM_TURNOVER_SECONDS, TURNOVERS * ssrcs);
  }

  admitRtp(isAudio: boolean): boolean {
    return this.packets.spend(isAudio ? AUDIO_COST : 1) || this.refuse(DROP['packet-rate-limit']);
  }

  admitRtcp(bytes: number): boolean {
    return this.rtcp.spend(Math.ceil(bytes / RTCP_BYTES_PER_TOKEN)) || this.refuse(DROP['rtcp-rate-limit']);
  }

  admitMember(): boolean {
    return this.members.spend(1) || this.refuse(DROP['ssrc-rate-limit']);
  }

  admitStream(): boolean {
    return this.streams.spend(1) || this.refuse(DROP['ssrc-rate-limit']);
  }

  private refuse(reason: DropReason): false {
    this.drops.count(reason);
    return false;
  }
}
