import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import type { SessionState } from '../../leg/state.ts';
import { type Ssrc, timestampDistance } from '../../wire/numbers.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import type { ModeContext } from '../mode.ts';
import { cnameFor } from '../sdes.ts';
import type { Feed } from './feed.ts';
import type { TranslatedStream } from './translated-stream.ts';
import type { View } from './view.ts';

/** The longest that a packet is taken to need for its way round. */
const LOOP_MS = 3000;
const EVENT_INTERVAL_MS = 10_000;

/**
 * Tells Weir's own output, coming back on any leg, from a second source with the same SSRC
 * (RFC 3550 §8.2). Only packets of an unknown source are asked about.
 */
export class LoopDetector {
  private readonly reportedAt = new WeakMap<SessionState, number>();

  constructor(
    private readonly room: ModeContext,
    private readonly views: ReadonlyMap<SessionState, View>,
    private readonly feeds: ReadonlyMap<ReceiveStream, Feed>,
  ) {}

  isLoopedRtp(session: RtpSession, packet: RtpPacket): boolean {
    return this.search(session, packet.ssrc, (view) => {
      const lane = view.lookUp(packet.ssrc)?.lane;
      return lane !== undefined && this.sent(lane, packet);
    });
  }

  isLoopedRtcp(session: RtpSession, ssrc: Ssrc, cname: string): boolean {
    return this.search(session, ssrc, (view) => {
      if (view.session.output.cname === cname) return true;
      const member = view.lookUp(ssrc)?.member;
      // The same SSRC and CNAME after a silence is an endpoint that has moved to another leg.
      return (
        member !== undefined &&
        cnameFor(member) === cname &&
        this.room.timeline.now - member.lastSeen < LOOP_MS
      );
    });
  }

  private search(session: RtpSession, ssrc: Ssrc, cameFrom: (view: View) => boolean): boolean {
    if (![...this.views.values()].some(cameFrom)) return false;
    const { now } = this.room.timeline;
    if (now - (this.reportedAt.get(session) ?? Number.NEGATIVE_INFINITY) >= EVENT_INTERVAL_MS) {
      this.reportedAt.set(session, now);
      this.room.emit(session.leg, { type: 'loop.detected', ssrc });
    }
    return true;
  }

  private sent({ map, stream, fingerprints }: TranslatedStream, packet: RtpPacket): boolean {
    const origin = map.origin(packet.sequence);
    if (!origin) return false;
    const feed = this.feeds.get(stream);
    if (feed)
      return (
        feed.fingerprints.matches(packet, origin.first) ||
        (fingerprints?.matches(packet, origin.output) ?? false)
      );
    // Retransmissions have no fingerprint; a number and a time that both fit must do.
    const age = (timestampDistance(stream.lastTimestamp, packet.timestamp) * 1000) / stream.format.clockRate;
    return Math.abs(age) < LOOP_MS;
  }
}
