import { DtmfWriter } from '../../audio/dtmf.ts';
import { FRAME } from '../../audio/pcm.ts';
import { randomBits } from '../../base/random.ts';
import { Refusal } from '../../base/refusal.ts';
import type { Format } from '../../leg/description.ts';
import type { Leg } from '../../leg/leg.ts';
import type { MediaSection } from '../../leg/media-section.ts';
import { SenderReports } from '../../leg/rtcp/sender-reports.ts';
import type { RtpSession } from '../../leg/rtp-session.ts';
import { SendStream } from '../../leg/send/send-stream.ts';
import type { ExtendedSequence, Sequence, Ssrc } from '../../wire/numbers.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import { previousSequence } from '../forwarding/rtp-rewriter.ts';
import type { ModeContext } from '../mode.ts';
import type { PauseGate } from '../pause/gate.ts';
import type { PauseSession } from '../pause/pause-session.ts';
import { type PausableRoute, RoutePause } from '../pause/route-pause.ts';
import type { TmmbrLimits } from '../pause/tmmbr-limits.ts';
import { DIGITS } from '../transcoding/metrics.ts';
import { LEVELS_ID, ownPacket } from '../transcoding/own-packet.ts';
import type { Target } from '../transcoding/target.ts';
import type { EncoderGroup } from './encoder-group.ts';
import type { MixFrame } from './mix-frame.ts';
import type { Source } from './source.ts';

/** The mix on its way to one leg, under an SSRC of Weir's own. */
export class Listener implements PausableRoute {
  readonly leg: Leg;
  readonly sendStream: SendStream;
  readonly reports: SenderReports;
  readonly gate: PauseGate;
  readonly bounds: TmmbrLimits;
  /** The share of packets that the leg last reported lost. */
  loss = 0;
  private readonly session: RtpSession;
  private readonly interest: RoutePause;
  private readonly signedSsrc: number;
  private readonly mapping = { formats: [], extensionIds: new Uint8Array(LEVELS_ID + 1) };
  private sequence: Sequence;
  private timestampOffset: number;
  private digits: DtmfWriter | undefined;
  /** Whether a digit takes the place of this frame's sound. */
  private signalling = false;
  /** Whether the next packet follows a time without any. */
  private resuming = true;

  /** The caller has claimed `ssrc`, which the listener releases. */
  constructor(
    room: ModeContext,
    pauseSession: PauseSession,
    readonly section: MediaSection,
    readonly ssrc: Ssrc,
    public target: Target,
    public ensemble: EncoderGroup,
    boundsChanged: () => void,
  ) {
    this.session = section.session;
    this.leg = this.session.leg;
    this.signedSsrc = ssrc | 0;
    this.sequence = previousSequence(this.session, ssrc);
    const resumed = this.session.continuity.timestampOf(ssrc);
    this.timestampOffset = randomBits(this.session.random, 32) | 0;
    this.sendStream = new SendStream(section, ssrc, target.format.clockRate);
    this.reports = new SenderReports(this.sendStream, (time) => this.timestampAt(time));
    this.interest = new RoutePause(room, pauseSession, this);
    this.gate = this.interest.gate;
    this.bounds = this.gate.keepBounds(boundsChanged);
    ensemble.add(this);
    if (resumed !== undefined)
      this.timestampOffset = (resumed - ensemble.timestampAt(this.session.timeline.now)) | 0;
  }

  get format(): Format {
    return this.target.format;
  }

  get lastSequence(): ExtendedSequence {
    return this.sendStream.highest;
  }

  /** Follows a renegotiation. In another ensemble, timestamps go on from where they were. */
  refresh(target: Target, ensemble: EncoderGroup): void {
    if (target.events?.clockRate !== this.target.events?.clockRate) this.digits = undefined;
    this.target = target;
    this.sendStream.clockRate = target.format.clockRate;
    this.mapping.extensionIds[LEVELS_ID] = this.section.extensionIds.csrcAudioLevel;
    this.gate.refresh();
    if (ensemble === this.ensemble) return;
    const { now } = this.session.timeline;
    // The new ensemble's next packet may begin with sound that it has held for as long as a packet lasts.
    this.timestampOffset = (this.timestampAt(now) - ensemble.timestampAt(now - target.ptime)) | 0;
    this.ensemble.remove(this);
    this.ensemble = ensemble;
    ensemble.add(this);
    this.resuming = true;
    this.reports.reportNow();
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
    this.signalling = report !== undefined;
    if (!report || !events || !this.gate.open) return;
    this.write(ownPacket(report), events, report.timestamp | 0);
    this.transmit();
  }

  /** The packet's contributors are the blend's `heard`. */
  send(packet: RtpPacket, blend: MixFrame): void {
    const { sendStream, session, leg } = this;
    if (this.signalling || !this.gate.open) {
      this.resuming = true;
      return;
    }
    const { marker } = packet;
    packet.marker ||= this.resuming;
    this.write(packet, this.format, (packet.timestamp + this.ensemble.skipped + this.timestampOffset) | 0);
    packet.marker = marker;
    this.resuming = false;
    for (let index = 0; index < packet.csrcCount; index++) {
      sendStream.setCsrc(index, (blend.heard[index] as Source).contributor.csrcIn(session));
    }
    const { wasSentMedia } = leg;
    this.transmit();
    // Silence never ends, and so must not keep a leg from falling idle.
    if (packet.csrcCount === 0) leg.wasSentMedia = wasSentMedia;
    // After the first packet, because receivers ignore an SR for an SSRC that they do not know.
    if (sendStream.packets === 1) this.reports.reportNow();
  }

  receiveRtcp(packets: readonly RtcpPacket[]): void {
    for (const packet of packets) {
      if (packet.type === 'sr-request' && packet.media === this.ssrc) this.reports.answerRequest();
      if (packet.type !== 'sr' && packet.type !== 'rr') continue;
      const block = packet.blocks.find(({ media }) => media === this.ssrc);
      if (!block || block.fractionLost / 256 === this.loss) continue;
      this.loss = block.fractionLost / 256;
      this.ensemble.protect();
    }
  }

  /** The mix goes on for the others. */
  onInterestChange(): void {}

  close(bye: boolean): void {
    this.ensemble.remove(this);
    this.interest.close();
    this.reports.close(bye);
    this.sendStream.close();
    this.session.release(this.ssrc);
  }

  private timestampAt(time: number): number {
    return this.ensemble.timestampAt(time) + this.timestampOffset;
  }

  private write(packet: RtpPacket, { payloadType }: Format, timestamp: number): void {
    this.sequence = (this.sequence + 1) & 0xffff;
    this.sendStream.write(packet, this.mapping, payloadType, this.sequence, timestamp);
  }

  private transmit(): void {
    this.sendStream.send(this.session.ecn.mark(this.signedSsrc, this.sequence));
  }
}
