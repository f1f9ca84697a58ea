import { ExtensionReader } from '../../wire/extensions.ts';
import { type ExtendedSequence, extendSequence } from '../../wire/numbers.ts';
import { REFERENCE_UNIT_MS, TRANSPORT_CC_FORMAT, transportCcMessage } from '../../wire/rtcp/transport-cc.ts';
import { PACKET_TYPE, Writer } from '../../wire/rtcp/writer.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import { type FeedbackOutput, FeedbackSchedule } from './feedback-schedule.ts';

/**
 * How many arrivals are remembered, and the most that one message covers, so that it fits a datagram. A power
 * of two.
 */
const WINDOW = 256;

const extensions = new ExtensionReader();
const encoded = Buffer.alloc(4 * WINDOW);

/** Tells a sender when each of its packets arrived (draft-holmer-rmcat-transport-wide-cc-extensions-01). */
export class TransportFeedbackSender {
  /** By transport-wide sequence number; NaN for a packet that has not come. */
  private readonly arrivals = new Float64Array(WINDOW).fill(Number.NaN);
  private readonly schedule: FeedbackSchedule;
  private started = false;
  private highest: ExtendedSequence = 0;
  /** The first packet that the next message covers. */
  private base: ExtendedSequence = 0;
  private serial = 0;
  /** The SSRC of the latest packet, as a signed integer. */
  private media = 0;

  constructor(
    private readonly output: FeedbackOutput,
    readonly extensionId: number,
  ) {
    this.schedule = new FeedbackSchedule(output.timeline, () => this.send());
  }

  note(packet: RtpPacket): void {
    if (!extensions.find(packet, this.extensionId) || extensions.length < 2) return;
    const sequence = extendSequence(packet.memory.view.getUint16(extensions.start), this.highest);
    const { arrivals } = this;
    if (!this.started || Math.abs(sequence - this.highest) >= WINDOW) this.startAt(sequence);
    else if (sequence - this.base >= WINDOW) this.send();
    for (; this.highest < sequence; this.highest++) arrivals[(this.highest + 1) & (WINDOW - 1)] = Number.NaN;
    if (!Number.isNaN(arrivals[sequence & (WINDOW - 1)])) return;
    arrivals[sequence & (WINDOW - 1)] = packet.arrival;
    // A packet that was reported lost is reported again, with those after it.
    if (sequence < this.base) this.base = sequence;
    this.media = packet.ssrc | 0;
    this.schedule.note(packet.end - packet.start);
  }

  close(): void {
    this.schedule.close();
  }

  /**
   * Follows a jump in the numbering. Unreported arrivals are dropped, or wild numbers could cause a message
   * each.
   */
  private startAt(sequence: ExtendedSequence): void {
    this.started = true;
    this.arrivals.fill(Number.NaN);
    this.base = this.highest = sequence;
  }

  private send(): void {
    const { arrivals, base, highest, output } = this;
    this.base = highest + 1;
    let first = base;
    while (first <= highest && Number.isNaN(arrivals[first & (WINDOW - 1)])) first++;
    if (first > highest) return;

    const message = transportCcMessage;
    const reference = Math.floor((arrivals[first & (WINDOW - 1)] as number) / REFERENCE_UNIT_MS);
    message.baseSequence = base & 0xffff;
    message.serial = this.serial++ & 0xff;
    message.referenceTime = reference & 0xff_ffff;
    message.count = (highest + 1 - base) | 0;
    for (let index = 0; index < message.count; index++)
      message.arrivals[index] =
        (arrivals[(base + index) & (WINDOW - 1)] as number) - reference * REFERENCE_UNIT_MS;
    const out = new Writer(encoded);
    out.packet(PACKET_TYPE.transportFeedback, TRANSPORT_CC_FORMAT, () =>
      message.write(out.u32(output.ssrc).u32(this.media)),
    );
    output.sendEncodedFeedback(encoded.subarray(0, out.length));
  }
}
