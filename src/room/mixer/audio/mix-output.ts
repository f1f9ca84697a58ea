import { DtmfWriter } from '../../../audio/dtmf.ts';
import { FRAME } from '../../../audio/pcm.ts';
import { randomBits } from '../../../base/random.ts';
import { Refusal } from '../../../base/refusal.ts';
import type { Format } from '../../../leg/description.ts';
import { extensionTable } from '../../../leg/mapping.ts';
import type { MediaSection } from '../../../leg/media-section.ts';
import { SenderReports } from '../../../leg/rtcp/sender-reports.ts';
import type { RtpSession } from '../../../leg/rtp-session.ts';
import type { SendStream } from '../../../leg/send/send-stream.ts';
import type { LegState } from '../../../leg/state.ts';
import type { ExtendedSequence, Sequence, Ssrc } from '../../../wire/numbers.ts';
import type { RtcpPacket } from '../../../wire/rtcp/packets.ts';
import { RTP_HEADER, type RtpPacket } from '../../../wire/rtp.ts';
import { previousSequence } from '../../forwarding/rtp-rewriter.ts';
import type { ModeContext } from '../../mode.ts';
import type { PauseGate } from '../../pause/gate.ts';
import type { PauseSession } from '../../pause/pause-session.ts';
import { type PausableRoute, RoutePause } from '../../pause/route-pause.ts';
import type { TmmbrLimits } from '../../pause/tmmbr-limits.ts';
import { subscribes } from '../../subscription.ts';
import { DIGITS } from '../../transcoding/metrics.ts';
import { LEVELS_ID, ownPacket } from '../../transcoding/own-packet.ts';
import type { Target } from '../../transcoding/target.ts';
import type { EncoderGroup, MixSink } from './encoder-group.ts';
import type { MixFrame } from './mix-frame.ts';
import type { MixInput } from './mix-input.ts';
import { MixResender } from './mix-resender.ts';

/** Sends the mix, and DTMF digits, to one leg under an SSRC that Weir chose. */
export class MixOutput implements MixSink, PausableRoute {
  readonly leg: LegState;
  readonly sendStream: SendStream;
  readonly reports: SenderReports;
  readonly gate: PauseGate;
  readonly tmmbrLimits: TmmbrLimits;
  private readonly session: RtpSession;
  private readonly pause: RoutePause;
  private sequence: Sequence;
  private timestampOffset: number;
  private digits: DtmfWriter | undefined;
  /** Present if the leg negotiated NACK. */
  private resender: MixResender | undefined;
  /** Whether a telephone event is sent in place of this frame's audio. */
  private sendingDigit = false;
  /** Whether the next packet follows a gap, and so needs the marker bit (RFC 3551 §4.1). */
  private resuming = true;

  /** The caller has claimed `ssrc` in the session, and `close` releases it. */
  constructor(
    room: ModeContext,
    pauseSession: PauseSession,
    readonly section: MediaSection,
    readonly ssrc: Ssrc,
    public target: Target,
    public group: EncoderGroup,
    limitsChanged: () => void,
  ) {
    this.session = pauseSession.session;
    this.leg = this.session.leg;
    this.sequence = previousSequence(this.session, ssrc);
    const resumed = this.session.continuity.sent(ssrc).timestampAt(this.session.timeline.now);
    this.timestampOffset = randomBits(this.session.random, 32) | 0;
    this.sendStream = this.session.openSendStream(section, ssrc, target.format.clockRate);
    this.reports = new SenderReports(this.sendStream, (time) => this.timestampAt(time));
    this.pause = new RoutePause(room, pauseSession, this);
    this.gate = this.pause.gate;
    this.tmmbrLimits = this.gate.terminateTmmbr(limitsChanged);
    group.add(this);
    if (resumed !== undefined) this.timestampOffset = this.offsetFrom(resumed, group);
  }

  get format(): Format {
    return this.target.format;
  }

  get loss(): number {
    return this.sendStream.delivery.fractionLost;
  }

  get lastSequence(): ExtendedSequence {
    return this.sendStream.highest;
  }

  /**
   * Applies a renegotiation. If the output moves to another encoder group, its timestamps stay continuous.
   */
  refresh(target: Target, group: EncoderGroup): void {
    if (target.events?.clockRate !== this.target.events?.clockRate) this.digits = undefined;
    this.target = target;
    this.sendStream.clockRate = target.format.clockRate;
    const extensionIds = extensionTable([[LEVELS_ID, this.section.extensionIds.csrcAudioLevel]]);
    this.sendStream.mapping = { formats: [], extensionIds };
    this.gate.refresh();
    // Packets from before a renegotiation might not be written the same again, so they are forgotten.
    this.resender = target.format.feedback.includes('nack') ? new MixResender(this.sendStream) : undefined;
    if (group === this.group) return;
    this.timestampOffset = this.offsetFrom(this.timestampAt(this.session.timeline.now), group);
    this.group.remove(this);
    this.group = group;
    group.add(this);
    this.resuming = true;
    this.reports.reportNow();
  }

  hears(source: LegState): boolean {
    return subscribes(this.leg, source);
  }

  sendDtmf(digits: string, duration: number): void {
    const { events } = this.target;
    if (!events) throw new Refusal('conflict', `leg "${this.leg.id}" did not negotiate telephone-event`);
    this.digits ??= new DtmfWriter(events.clockRate);
    this.digits.send(digits, duration);
    this.session.meter.series(DIGITS, 'out').value += digits.length;
  }

  beginFrame(at: number): void {
    const report = this.digits?.next(this.timestampAt(at - FRAME) >>> 0);
    const { events } = this.target;
    this.sendingDigit = report !== undefined;
    if (!report || !events || !this.gate.open) return;
    this.sendNext(ownPacket(report), events, report.timestamp | 0);
  }

  /** Sends one encoded packet, with `mixFrame.heard` as its CSRC list. */
  send(packet: RtpPacket, mixFrame: MixFrame): void {
    const { sendStream, session } = this;
    if (this.sendingDigit || !this.gate.open) {
      this.resuming = true;
      return;
    }
    const { marker } = packet;
    packet.marker ||= this.resuming;
    this.resuming = false;
    for (let index = 0; index < packet.csrcCount; index++) {
      const csrc = (mixFrame.heard[index] as MixInput).contributor.csrcIn(session);
      packet.memory.view.setUint32(packet.start + RTP_HEADER + 4 * index, csrc);
    }
    const { wasSentMedia } = session;
    this.sendNext(packet, this.format, (packet.timestamp + this.group.skipped + this.timestampOffset) | 0);
    packet.marker = marker;
    // The mixer sends silence for ever, so silence must not count as activity for the idle timeout.
    if (packet.csrcCount === 0) session.wasSentMedia = wasSentMedia;
    // The first SR follows the first packet, because receivers ignore an SR for an unknown SSRC.
    if (sendStream.packets === 1) this.reports.reportNow();
  }

  receiveRtcp(packets: readonly RtcpPacket[]): void {
    for (const packet of packets) {
      if (packet.type === 'sr-request' && packet.media === this.ssrc) this.reports.answerRequest();
      if (packet.type === 'nack' && packet.media === this.ssrc) this.resender?.answer(packet.sequences);
      if (packet.type !== 'sr' && packet.type !== 'rr') continue;
      if (packet.blocks.some(({ media }) => media === this.ssrc)) this.group.noteLoss(this.loss);
    }
  }

  /** Does nothing: when one leg pauses the mix, the inputs are still needed for the other legs. */
  onPauseChange(): void {}

  close(bye: boolean): void {
    this.group.remove(this);
    this.pause.close();
    this.reports.close(bye);
    this.sendStream.close();
    this.session.localSsrcs.release(this.ssrc);
  }

  private timestampAt(time: number): number {
    return this.group.timestampAt(time) + this.timestampOffset;
  }

  /**
   * Returns the offset under which none of a group's coming packets is before `timestamp`. The next may start
   * with audio that is up to one packet time old.
   */
  private offsetFrom(timestamp: number, group: EncoderGroup): number {
    return (timestamp - group.timestampAt(this.session.timeline.now - this.target.ptime)) | 0;
  }

  private sendNext(packet: RtpPacket, { payloadType }: Format, timestamp: number): void {
    this.sequence = (this.sequence + 1) & 0xffff;
    this.sendStream.writeRtp(packet, payloadType, this.sequence, timestamp);
    this.sendStream.sendRtp();
    this.resender?.keep(packet, payloadType, timestamp);
  }
}
