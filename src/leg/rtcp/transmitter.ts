import type { Ssrc } from '../../wire/numbers.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import { CompoundBuilder, cnamePacket, emptyReport } from './builder.ts';
import type { RtcpOutput } from './output.ts';
import type { LocalSource } from './participant.ts';

/** The initial value of `avg_rtcp_size`: the size of an RR with one block and a CNAME. */
const TYPICAL_SIZE = 60;

/** Builds and sends the RTCP datagrams of Weir's own SSRCs, and maintains `avg_rtcp_size` (RFC 3550 §6.3). */
export class Transmitter {
  private meanBytes: number;
  private meanReporters = 1;
  private sentCompound = false;

  constructor(private readonly output: RtcpOutput) {
    this.meanBytes = TYPICAL_SIZE + output.overhead;
  }

  /**
   * The average RTCP size per reporting SSRC (RFC 8108 §5.3.1). The RFC divides each packet's size by its
   * reporters. Dividing the two averages gives the same result when all datagrams have equally many
   * reporters, and keeps to the bandwidth when they do not.
   */
  get averageSize(): number {
    return this.meanBytes / this.meanReporters;
  }

  /** Reduced-size RTCP must have been negotiated, and a compound sent first (RFC 5506 §4). */
  get allowsReducedSize(): boolean {
    return this.sentCompound && this.output.description.reducedSize;
  }

  observe(bytes: number, reporters: number): void {
    this.meanBytes += (bytes + this.output.overhead - this.meanBytes) / 16;
    this.meanReporters += (Math.max(1, reporters) - this.meanReporters) / 16;
  }

  /**
   * Adds a source's report, its CNAME and `extra` to the compound packet, and returns false if they do not
   * fit. The first source's report is shortened until it fits.
   */
  include(compound: CompoundBuilder, source: LocalSource, extra: RtcpPacket[] = []): boolean {
    const trailer = [cnamePacket(source.ssrc, this.output.cname), ...extra];
    const budget = compound.roomAfter(trailer);
    const { size } = compound.reporters;
    if (size > 0 && (size >= this.output.maxReports || source.reportSize() > budget)) return false;
    const report = source.report(budget);
    if (report.length > 0) compound.add([...report, ...trailer]);
    return true;
  }

  send(compound: CompoundBuilder): void {
    if (compound.size === 0) return;
    this.sentCompound ||= compound.reporters.size > 0;
    this.observe(compound.size, compound.reporters.size);
    this.output.send(compound.build());
  }

  /** Sends one source's report in a compound packet of its own. */
  sendReport(packets: RtcpPacket[], ssrc: Ssrc): void {
    const compound = new CompoundBuilder();
    compound.add([...packets, cnamePacket(ssrc, this.output.cname)]);
    this.send(compound);
  }

  /**
   * Sends `packets` in minimal compound packets (RFC 4585 §3.1), or as reduced-size RTCP once RFC 5506 §4
   * allows it.
   */
  sendMinimal(packets: RtcpPacket[], ssrc: Ssrc): void {
    let compound = new CompoundBuilder();
    for (const packet of packets) {
      if (compound.roomAfter([packet]) < 0) {
        this.send(compound);
        compound = new CompoundBuilder();
      }
      if (compound.size === 0 && !this.allowsReducedSize) {
        compound.add([emptyReport(ssrc), cnamePacket(ssrc, this.output.cname)]);
      }
      compound.add([packet]);
    }
    this.send(compound);
  }

  /** Sends a last report and a BYE for each source, in as few datagrams as they fit. */
  sendBye(sources: LocalSource[]): void {
    let compound = new CompoundBuilder();
    for (const source of sources) {
      const bye: RtcpPacket[] = [{ type: 'bye', ssrcs: [source.ssrc] }];
      while (!this.include(compound, source, bye)) {
        this.send(compound);
        compound = new CompoundBuilder();
      }
    }
    this.send(compound);
  }
}
