import type { Timer } from '../../base/timeline.ts';
import { ExtensionReader } from '../../wire/extensions.ts';
import { type ExtendedSequence, extendSequence, type Ssrc } from '../../wire/numbers.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import type { RtpSession } from '../rtp-session.ts';

const INTERVAL_MS = 50;
/** Arrivals remembered, and the most that one message covers, so that it fits a datagram. A power of two. */
const WINDOW = 256;
const REFERENCE_UNIT_MS = 64;

const extensions = new ExtensionReader();

/** Tells a sender when each of its packets arrived (draft-holmer-rmcat-transport-wide-cc-extensions-01). */
export class TransportFeedbackSender {
  /** NaN for a packet that has not come. */
  private readonly arrivals = new Float64Array(WINDOW).fill(Number.NaN);
  private readonly timer: Timer;
  private started = false;
  private highest: ExtendedSequence = 0;
  /** The first packet that the next message covers. */
  private base: ExtendedSequence = 0;
  private serial = 0;
  private media: Ssrc = 0;

  constructor(
    private readonly session: RtpSession,
    readonly extensionId: number,
  ) {
    this.timer = session.timeline.timer(() => this.send());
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
    // One that was reported lost is reported again, with those after it.
    this.base = Math.min(this.base, sequence);
    this.media = packet.ssrc;
    if (!this.timer.armed) this.timer.after(INTERVAL_MS);
  }

  close(): void {
    this.timer.cancel();
  }

  /** What is waiting goes with the timer or not at all, so that wild numbers cannot cause a message each. */
  private startAt(sequence: ExtendedSequence): void {
    this.started = true;
    this.arrivals.fill(Number.NaN);
    this.base = this.highest = sequence;
  }

  private send(): void {
    const { session, base } = this;
    const times = Array.from(
      { length: this.highest - base + 1 },
      (_, index) => this.arrivals[(base + index) & (WINDOW - 1)] as number,
    );
    const first = times.find((time) => !Number.isNaN(time));
    this.timer.cancel();
    this.base = this.highest + 1;
    if (first === undefined) return;
    const reference = Math.floor(first / REFERENCE_UNIT_MS);
    session.sendFeedback([
      {
        type: 'transport-cc',
        ssrc: session.ssrc,
        media: this.media,
        baseSequence: base & 0xffff,
        serial: this.serial++ & 0xff,
        referenceTime: reference % 2 ** 24,
        arrivals: times.map((time) => (Number.isNaN(time) ? null : time - reference * REFERENCE_UNIT_MS)),
      },
    ]);
  }
}
