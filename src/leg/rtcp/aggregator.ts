import { counter, type Meter } from '../../base/meter.ts';
import { type Timeline, type Timer, tickAfter } from '../../base/timeline.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import { CompoundBuilder } from './builder.ts';
import { isRtcpOff } from './interval.ts';
import type { RtcpOutput } from './output.ts';
import { splitReport } from './split.ts';

/** This many reports fill several datagrams, so holding more would save nothing. */
const MAX_HELD = 128;

/** One source's RTCP, which a translator holds briefly before forwarding it. */
export interface HeldReport {
  readonly ssrc: Ssrc;
  /**
   * Builds the packets at the moment of sending, so that DLSR can include the time that they were held.
   * Returns the SR or RR first, then SDES, XR, APP and BYE, or nothing if there is nothing to send.
   */
  release(): RtcpPacket[];
}

const REPORTS = counter('weir_rtcp_forwarded_reports_total', 'Reports that translators passed on.');
const DATAGRAMS = counter('weir_rtcp_forwarded_datagrams_total', 'The datagrams that carried them.');

/** Gathers the reports forwarded to one session into few datagrams (RFC 3550 §6.1, RFC 8108 §5.3). */
export class RtcpAggregator {
  /** How many reports have left, and in how many datagrams. */
  reports = 0;
  datagrams = 0;
  private held: HeldReport[] = [];
  private closed = false;
  private readonly timer: Timer;

  constructor(
    private readonly timeline: Timeline,
    private readonly output: RtcpOutput,
    private readonly meter: Meter,
  ) {
    this.timer = timeline.timer(() => this.flush());
  }

  /**
   * Sends `report`, with any others that are waiting, at the next multiple of `maxHold` ms. All sessions then
   * share one wake-up.
   */
  hold(report: HeldReport, maxHold: number, arrival = this.timeline.now): void {
    if (this.closed || isRtcpOff(this.output.description)) return;
    this.held.push(report);
    const full = this.held.length >= Math.min(MAX_HELD, this.output.maxReports);
    if (full || maxHold <= 0) this.flush();
    else this.timer.at(Math.min(this.timer.deadline, tickAfter(arrival, maxHold)));
  }

  flush(): void {
    const { held } = this;
    this.held = [];
    this.timer.cancel();
    let compound = new CompoundBuilder();
    for (const report of held) {
      const packets = report.release();
      if (packets.length === 0) continue;
      this.reports++;
      this.meter.count(REPORTS);
      for (const part of splitReport(report.ssrc, packets)) {
        // A compound packet is sorted by type, so a source's second report in it would come before the first
        // one's BYE.
        const repeated = compound.reporters.has(report.ssrc);
        if (repeated || compound.reporters.size >= this.output.maxReports || compound.roomAfter(part) < 0) {
          this.send(compound);
          compound = new CompoundBuilder();
        }
        compound.add(part);
      }
    }
    this.send(compound);
  }

  /** Sends the reports that are held, and ignores later ones. */
  close(): void {
    this.closed = true;
    this.flush();
  }

  private send(compound: CompoundBuilder): void {
    if (compound.size === 0) return;
    this.datagrams++;
    this.meter.count(DATAGRAMS);
    this.output.send(compound.build());
  }
}
