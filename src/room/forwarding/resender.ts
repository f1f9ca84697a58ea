import type { Timer } from '../../base/timeline.ts';
import type { Format } from '../../leg/description.ts';
import { repairedFormat } from '../../leg/formats.ts';
import { SenderReports } from '../../leg/rtcp/sender-reports.ts';
import { type CreditTerms, NackCredit } from '../../leg/send/nack-credit.ts';
import { NOT_RTX } from '../../leg/send/outgoing-packet.ts';
import type { SendStream } from '../../leg/send/send-stream.ts';
import { Memory, NOT_ECT } from '../../wire/datagram.ts';
import type { Sequence } from '../../wire/numbers.ts';
import { RTP_HEADER, RtpPacket } from '../../wire/rtp.ts';
import { RESENDS } from './metrics.ts';
import { ParsedPacket } from './parsed-packet.ts';
import { previousSequence, type RtpRewriter } from './rtp-rewriter.ts';

/** NACKs can add at most half again to a route's traffic. */
const CREDIT: CreditTerms = { perPacket: 0.5, first: 64, most: 512 };
/**
 * A NACK that comes sooner after a resend than this, or than half a round trip, was sent before the resend
 * arrived.
 */
const MIN_REPEAT_MS = 10;

/** Behind a pacer backlog this long, a resend would come too late and only add to the backlog. */
const MAX_BACKLOG_MS = 500;
/**
 * On a lossy path a retransmission is sent again after this many ms, which outlasts a short burst of losses.
 */
const SECOND_COPY_MS = 25;
/** No frame of a lower temporal layer depends on this one, so its packets get no second copy. */
const DISPOSABLE_TEMPORAL = 2;
const MAX_PADDING = 255;

const media = new ParsedPacket();
const padding = paddingPacket();

interface RepairStream {
  sendStream: SendStream;
  reports: SenderReports;
  sequence: Sequence;
}

/**
 * Answers one route's NACKs from the cache: by RTX where that was negotiated (RFC 4588), or else as first
 * sent.
 */
export class Resender {
  requested = 0;
  resent = 0;
  /** How many distinct packets were resent by RTX. */
  repaired = 0;
  private readonly credit = new NackCredit(CREDIT);
  private readonly resentAt = new Map<Sequence, number>();
  private repair: RepairStream | undefined;
  private readonly secondCopies: Sequence[] = [];
  private readonly timer: Timer;

  constructor(private readonly rewriter: RtpRewriter) {
    this.timer = rewriter.session.timeline.timer(() => this.sendSecondCopies());
  }

  /**
   * Resends the packets that a NACK lists. Those of temporal layers above `temporal` are not being sent, and
   * are not resent even where their loss upstream left a gap.
   */
  answer(sequences: readonly Sequence[], temporal: number): void {
    const { sendStream, section } = this.rewriter;
    const { meter } = section.session;
    this.requested += sequences.length;
    const backlog = section.leg.congestion.pacer?.delay ?? 0;
    const most = backlog > MAX_BACKLOG_MS ? 0 : CREDIT.most;
    let handled = 0;
    for (
      ;
      handled < Math.min(sequences.length, most) && this.credit.available(sendStream.packets) >= 1;
      handled++
    ) {
      meter.count(RESENDS, this.resend(sequences[handled] as Sequence, temporal));
    }
    meter.series(RESENDS, 'limited').value += sequences.length - handled;
  }

  /** Whether the leg takes RTX. */
  get canPad(): boolean {
    return this.paddingFormat !== undefined;
  }

  /**
   * Sends one packet of padding on the RTX stream, where it disturbs no numbering and can go while the video
   * is paused.
   */
  pad(): boolean {
    const { session } = this.rewriter.section;
    const { paddingFormat } = this;
    const repair = paddingFormat && this.repairStream();
    if (!paddingFormat || !repair) return false;
    const { sendStream } = repair;
    const { packets } = sendStream;
    const timestamp = this.rewriter.timestampAt(session.timeline.now) | 0;
    repair.sequence = (repair.sequence + 1) & 0xffff;
    sendStream.writeRtp(padding, paddingFormat.payloadType, repair.sequence, timestamp);
    sendStream.sendRtp();
    return sendStream.packets > packets;
  }

  close(bye: boolean): void {
    this.timer.cancel();
    if (!this.repair) return;
    const { sendStream, reports } = this.repair;
    reports.close(bye);
    sendStream.close();
    sendStream.section.session.localSsrcs.release(sendStream.ssrc);
  }

  private resend(sequence: Sequence, temporal: number): 'resent' | 'missing' | 'repeated' {
    const { rewriter, resentAt } = this;
    const { timeline, roundTrip = 0 } = rewriter.section.session;
    const since = timeline.now - (resentAt.get(sequence) ?? Number.NEGATIVE_INFINITY);
    if (since < Math.max(MIN_REPEAT_MS, roundTrip / 2)) return 'repeated';
    const format = rewriter.recall(sequence, media);
    if (!format || media.video.temporal > temporal) return 'missing';
    const isFirst = !resentAt.has(sequence);
    if (resentAt.size >= CREDIT.most) resentAt.clear();
    // A packet that must wait in the pacer is not sent again for the NACKs that come meanwhile.
    const { pacer } = rewriter.section.leg.congestion;
    resentAt.set(sequence, timeline.now + (pacer && !pacer.admitsRepair() ? pacer.delay : 0));
    this.send(sequence, format);
    if (this.repair && isFirst) this.repaired++;
    if (
      this.repair &&
      media.video.temporal < DISPOSABLE_TEMPORAL &&
      rewriter.section.leg.congestion.isLossy
    ) {
      this.secondCopies.push(sequence);
      if (!this.timer.armed) this.timer.after(SECOND_COPY_MS);
    }
    return 'resent';
  }

  private sendSecondCopies(): void {
    const { rewriter, credit } = this;
    for (const sequence of this.secondCopies.splice(0)) {
      const format = credit.available(rewriter.sendStream.packets) >= 1 && rewriter.recall(sequence, media);
      if (format) this.send(sequence, format);
    }
  }

  /** Sends the packet that has been recalled into `media`. */
  private send(sequence: Sequence, format: Format): void {
    const { rewriter } = this;
    const rtx = this.rtxFor(format);
    const repair = rtx && this.repairStream();
    if (rtx && repair) {
      repair.sequence = (repair.sequence + 1) & 0xffff;
      repair.sendStream.contributor = rewriter.sendStream.contributor;
      repair.sendStream.playoutDelay = rewriter.sendStream.playoutDelay;
      repair.sendStream.mapping = rewriter.sendStream.mapping;
      rewriter.write(repair.sendStream, media, rtx.payloadType, repair.sequence, sequence);
      repair.sendStream.sendRtp();
    } else {
      rewriter.write(rewriter.sendStream, media, format.payloadType, sequence, NOT_RTX);
      rewriter.sendStream.sendRtp(true);
    }
    this.credit.spend(1, !repair);
    this.resent++;
  }

  private get paddingFormat(): Format | undefined {
    const { formats, localSource } = this.rewriter.section.description;
    return localSource && localSource.rtxSsrc === undefined ? undefined : formats.find(isRtx);
  }

  private rtxFor(format: Format): Format | undefined {
    const { formats } = this.rewriter.section.description;
    return formats.find((rtx) => rtx.codec === 'rtx' && repairedFormat(rtx, formats) === format);
  }

  private repairStream(): RepairStream | undefined {
    if (this.repair) return this.repair;
    const { rewriter } = this;
    const { session } = rewriter;
    const { description } = rewriter.section;
    const ssrc = description.localSource
      ? description.localSource.rtxSsrc
      : session.localSsrcs.claimAny(`repairs ${rewriter.sendStream.ssrc}`);
    if (ssrc === undefined) return undefined;
    session.localSsrcs.claim(ssrc);
    const sendStream = session.openSendStream(rewriter.section, ssrc, rewriter.sendStream.clockRate);
    sendStream.isRepair = true;
    const reports = new SenderReports(sendStream, (time) => rewriter.timestampAt(time));
    this.repair = { sendStream, reports, sequence: previousSequence(session, ssrc) };
    return this.repair;
  }
}

function isRtx({ codec }: Format): boolean {
  return codec === 'rtx';
}

function paddingPacket(): RtpPacket {
  const bytes = Buffer.alloc(RTP_HEADER + MAX_PADDING);
  bytes[0] = 0xa0;
  bytes[bytes.length - 1] = MAX_PADDING;
  const packet = new RtpPacket();
  packet.read({ memory: new Memory(bytes), start: 0, end: bytes.length, ecn: NOT_ECT, arrival: 0 });
  return packet;
}
