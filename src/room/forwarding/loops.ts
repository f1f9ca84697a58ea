import type { RtpSession } from '../../leg/rtp-session.ts';
import type { SessionState } from '../../leg/state.ts';
import { type Ssrc, sequenceDistance } from '../../wire/numbers.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import type { ModeContext } from '../mode.ts';

/** A packet that has looped is at most this many behind the latest sent. */
const LOOP_PACKETS = 3000;
const EVENT_INTERVAL_MS = 10_000;

/**
 * Detects Weir's own packets coming back on any leg, as opposed to an endpoint that chose the same SSRC
 * (RFC 3550 §8.2).
 */
export class LoopDetector {
  private readonly reportedAt = new WeakMap<SessionState, number>();

  constructor(private readonly room: ModeContext) {}

  isLoopedRtp(session: RtpSession, { ssrc, sequence }: RtpPacket): boolean {
    return this.search(session, ssrc, ({ sendStreams }) => {
      const sendStream = sendStreams.get(ssrc);
      const age = sendStream ? sequenceDistance(sendStream.highest, sequence) : -1;
      return age >= 0 && age < Math.min(sendStream?.packets ?? 0, LOOP_PACKETS);
    });
  }

  /** Whether a mixer elsewhere has put what Weir sent it into this packet. */
  isLoopedMix(session: RtpSession, packet: RtpPacket): boolean {
    for (let index = 0; index < packet.csrcCount; index++) {
      const csrc = packet.csrc(index);
      if (this.search(session, csrc, ({ sendStreams }) => sendStreams.has(csrc))) return true;
    }
    return false;
  }

  isLoopedRtcp(session: RtpSession, ssrc: Ssrc, cname: string): boolean {
    return this.search(session, ssrc, ({ output }) => output.cname === cname);
  }

  private search(session: RtpSession, ssrc: Ssrc, cameFrom: (session: RtpSession) => boolean): boolean {
    const { legs, timeline } = this.room;
    if (![...legs.values()].some(({ sessions }) => [...sessions.values()].some(cameFrom))) return false;
    if (timeline.now - (this.reportedAt.get(session) ?? Number.NEGATIVE_INFINITY) >= EVENT_INTERVAL_MS) {
      this.reportedAt.set(session, timeline.now);
      this.room.emit(session.leg, { type: 'loop.detected', ssrc });
    }
    return true;
  }
}
