import { ECT0, NOT_ECT } from '../../wire/datagram.ts';
import { toNtp } from '../../wire/ntp.ts';
import type { EcnCounters, Feedback, Report, RtcpPacket } from '../../wire/rtcp/packets.ts';
import { parsePauseEntries, writePauseEntry } from '../../wire/rtcp/pause-entries.ts';
import { RTP_HEADER } from '../../wire/rtp.ts';
import { Endpoint } from './endpoint.ts';

export const FRAME_MS = 20;
const SAMPLES = 160;
const PCMU_SILENCE = 0xff;

/** Sends PCMU, and obeys PAUSE and RESUME (RFC 7728). */
export class Sender extends Endpoint {
  paused = false;
  /** The latest ECN feedback that this sender has received. */
  ecnFeedback: EcnCounters | undefined;

  private readonly mark = this.attributes.some((text) => text.startsWith('ecn-')) ? ECT0 : NOT_ECT;
  /** The number of packets sent, which is also the next sequence number. */
  private packets = 0;
  private timestamp = 0;
  private pauseId = 0;

  sendFrame(): void {
    this.timestamp = (this.timestamp + SAMPLES) >>> 0;
    if (this.paused) return;
    const packet = Buffer.alloc(RTP_HEADER + SAMPLES, PCMU_SILENCE);
    packet.writeUInt16BE(0x8000, 0);
    packet.writeUInt16BE(this.packets++ & 0xffff, 2);
    packet.writeUInt32BE(this.timestamp, 4);
    packet.writeUInt32BE(this.ssrc, 8);
    this.send(packet, this.mark);
  }

  sendReport(...feedback: Feedback[]): void {
    const { ssrc, timestamp, packets } = this;
    const ntp = toNtp(this.network.timeline.now);
    const octets = (packets * SAMPLES) >>> 0;
    this.sendRtcp({ type: 'sr', ssrc, ntp, timestamp, packets, octets, blocks: [] }, ...feedback);
  }

  protected onRtp(): void {}

  protected onRtcp(packet: RtcpPacket): void {
    if (packet.type === 'ecn' && packet.media === this.ssrc) this.ecnFeedback = packet.counters;
    if (packet.type !== 'pause-resume') return;
    for (const { type, target, pauseId } of parsePauseEntries(packet.fci) ?? []) {
      if (target !== this.ssrc || pauseId !== this.pauseId) continue;
      if (type === 'pause') this.pause();
      else if (type === 'resume') this.resume();
    }
  }

  protected isForwarded({ blocks }: Report): boolean {
    return blocks.length > 0;
  }

  private pause(): void {
    const { ssrc, pauseId } = this;
    this.paused = true;
    const fci = writePauseEntry({ type: 'paused', target: ssrc, pauseId, lastSequence: this.packets - 1 });
    this.sendReport({ type: 'pause-resume', ssrc, fci });
  }

  private resume(): void {
    if (this.paused) this.pauseId = (this.pauseId + 1) & 0xffff;
    this.paused = false;
  }
}
