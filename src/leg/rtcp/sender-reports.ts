import { toNtp } from '../../wire/ntp.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import { rtcpSize } from '../../wire/rtcp/compound.ts';
import type { RtcpPacket, SdesChunk } from '../../wire/rtcp/packets.ts';
import type { SendStream } from '../send/send-stream.ts';
import type { LocalSource } from './scheduler.ts';

const SR_BYTES = 28;
const MIN_REQUEST_INTERVAL_MS = 250;

/**
 * Builds the SRs of an SSRC that is Weir's own. They are on Weir's clock, so their echoes give the round
 * trip.
 */
export class SenderReports implements LocalSource {
  readonly ssrc: Ssrc;
  /** Returns the SDES of the stream's CSRCs (RFC 3550 §7.3), the most important first. */
  contributors: () => SdesChunk[] = () => [];
  /** The stream's packet count at the last report, and at the one before. */
  private counts: [number, number] = [0, 0];
  private requestedAt = Number.NEGATIVE_INFINITY;

  /** `timestampAt` gives the RTP timestamp that stands for a time on Weir's clock. */
  constructor(
    private readonly sendStream: SendStream,
    private readonly timestampAt: (time: number) => number,
  ) {
    this.ssrc = sendStream.ssrc;
    sendStream.reportsOwnClock = true;
    sendStream.section.session.scheduler.add(this);
  }

  get lastRtpAt(): number {
    return this.sendStream.sentAt;
  }

  reportSize(): number {
    return (
      SR_BYTES + this.descriptions(Number.POSITIVE_INFINITY).reduce((sum, each) => sum + rtcpSize(each), 0)
    );
  }

  report(budget: number): RtcpPacket[] {
    return [this.ownReport(), ...this.descriptions(budget - SR_BYTES)];
  }

  /** Reports ahead of the schedule, so that the receiver can synchronise (RFC 6051 §2.1). */
  reportNow(): void {
    this.sendStream.section.session.scheduler.reportNow(this);
  }

  /** Answers an SR-REQ (RFC 6051 §3.2). */
  answerRequest(): void {
    const { now } = this.sendStream.section.session.timeline;
    if (now < this.requestedAt + MIN_REQUEST_INTERVAL_MS) return;
    this.requestedAt = now;
    this.reportNow();
  }

  close(bye: boolean): void {
    const { session, description } = this.sendStream.section;
    session.scheduler.remove(this, bye);
    if (bye) session.continuity.endSent(this.ssrc, description.localSource !== undefined);
  }

  /** Builds an SR, or an RR if the SSRC has sent nothing for two reports (RFC 3550 §6.4). */
  private ownReport(): RtcpPacket {
    const { ssrc, packets, history, section } = this.sendStream;
    const { now } = section.session.timeline;
    const [last, beforeLast] = this.counts;
    this.counts = [packets, last];
    if (packets === beforeLast) return { type: 'rr', ssrc, blocks: [] };
    const timestamp = this.timestampAt(now) >>> 0;
    return { type: 'sr', ssrc, ntp: toNtp(now), timestamp, ...history.senderCounts(), blocks: [] };
  }

  /** Returns an SDES packet for each contributor that fits. `CompoundBuilder` merges them. */
  private descriptions(budget: number): RtcpPacket[] {
    const fitting: RtcpPacket[] = [];
    for (const chunk of this.contributors()) {
      const packet: RtcpPacket = { type: 'sdes', chunks: [chunk] };
      if (rtcpSize(packet) > budget) continue;
      budget -= rtcpSize(packet);
      fitting.push(packet);
    }
    return fitting;
  }
}
