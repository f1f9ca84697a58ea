import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import type { SessionState } from '../../leg/state.ts';
import { type Ssrc, timestampDistance } from '../../wire/numbers.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import type { ModeContext } from '../mode.ts';
import { cnameFor } from '../sdes.ts';
import type { FanOut } from './fan-out.ts';
import type { SsrcMap } from './ssrc-map.ts';
import { type TranslatedStream, translatedOf } from './translated-stream.ts';

/** The longest that a packet is assumed to take to come back to Weir. */
const LOOP_MS = 3000;
const EVENT_INTERVAL_MS = 10_000;

/**
 * Distinguishes Weir's own packets, coming back on any leg, from those of a second source with the same SSRC
 * (RFC 3550 §8.2). It is asked only about packets of unknown sources.
 */
export class LoopDetector {
  private readonly reportedAt = new WeakMap<SessionState, number>();

  constructor(
    private readonly room: ModeContext,
    private readonly ssrcMaps: ReadonlyMap<SessionState, SsrcMap>,
    private readonly fanOuts: ReadonlyMap<ReceiveStream, FanOut>,
  ) {}

  isLoopedRtp(session: RtpSession, packet: RtpPacket): boolean {
    return this.search(session, packet.ssrc, (ssrcMap) => {
      const translated = translatedOf(ssrcMap.lookUp(packet.ssrc));
      return translated !== undefined && this.sent(translated, packet);
    });
  }

  isLoopedRtcp(session: RtpSession, ssrc: Ssrc, cname: string): boolean {
    return this.search(session, ssrc, (ssrcMap) => {
      if (ssrcMap.session.output.cname === cname) return true;
      const member = ssrcMap.lookUp(ssrc)?.member;
      // If the member has been silent for a while, the same SSRC and CNAME mean that its endpoint has moved
      // to another leg.
      return (
        member !== undefined &&
        cnameFor(member) === cname &&
        this.room.timeline.now - member.lastSeen < LOOP_MS
      );
    });
  }

  private search(session: RtpSession, ssrc: Ssrc, cameFrom: (ssrcMap: SsrcMap) => boolean): boolean {
    if (![...this.ssrcMaps.values()].some(cameFrom)) return false;
    const { now } = this.room.timeline;
    if (now - (this.reportedAt.get(session) ?? Number.NEGATIVE_INFINITY) >= EVENT_INTERVAL_MS) {
      this.reportedAt.set(session, now);
      this.room.emit(session.leg, { type: 'loop.detected', ssrc });
    }
    return true;
  }

  private sent({ map, stream, fingerprints, timestampShift }: TranslatedStream, packet: RtpPacket): boolean {
    const origin = map.origin(packet.sequence);
    if (!origin) return false;
    const timestamp = (packet.timestamp - timestampShift) >>> 0;
    const fanOut = this.fanOuts.get(stream);
    if (fanOut)
      return (
        fanOut.fingerprints.matches(packet, origin.first, timestamp) ||
        (fingerprints?.matches(packet, origin.output, timestamp) ?? false)
      );
    // Retransmissions are not fingerprinted, so a matching sequence number and a recent timestamp must
    // suffice.
    const age = (timestampDistance(stream.lastTimestamp, timestamp) * 1000) / stream.format.clockRate;
    return Math.abs(age) < LOOP_MS;
  }
}
