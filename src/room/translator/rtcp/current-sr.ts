import { cnamePacket } from '../../../leg/rtcp/builder.ts';
import { compactNtp } from '../../../wire/ntp.ts';
import type { RtcpPacket } from '../../../wire/rtcp/packets.ts';
import { cnameFor } from '../../sdes.ts';
import type { TranslatedStream } from '../translated-stream.ts';

/**
 * Sends the SR that the source would send now, so that a late joiner can synchronise without waiting for the
 * next (RFC 6051 §2.1.3). Returns false if the source's clock or the leg's is not yet known.
 */
export function sendCurrentSr(translated: TranslatedStream): boolean {
  const { alias, stream, rewriter } = translated;
  const { clock, senderReport } = alias.member;
  if (!clock.known || !translated.knowsTimestamps) return false;
  const { session } = alias.ssrcMap;
  const { now } = session.timeline;
  const time = clock.at(now, stream.format.clockRate);
  time.timestamp = translated.timestampOf(time.timestamp);
  // The source never sent this time, so an echo of it is converted to an echo of the source's last real SR.
  alias.senderReports.note({
    stamp: compactNtp(time.ntp),
    sentAt: now,
    original: senderReport ? compactNtp(senderReport.info.ntp) : 0,
    arrival: senderReport?.arrival ?? now,
  });
  const counts = rewriter.senderCounts(senderReport?.info ?? stream);
  const report: RtcpPacket = { type: 'sr', ssrc: alias.ssrc, ...time, ...counts, blocks: [] };
  session.sendRtcp([report, cnamePacket(alias.ssrc, cnameFor(alias.member))]);
  return true;
}
