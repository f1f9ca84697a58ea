import type { Run } from '../transport/shortcuts/run.ts';
import type { ShortcutTable } from '../transport/shortcuts/table.ts';
import { MAX_RUN, type Terms } from '../transport/shortcuts/terms.ts';
import type { ChannelBypass } from '../transport/transport.ts';
import type { ExtendedSequence } from '../wire/numbers.ts';
import { RtpPacket } from '../wire/rtp.ts';
import type { ReceiveStream } from './receive/receive-stream.ts';

/**
 * A stream this long silent, in ms, gets no shortcut, and a timestamp that leaps this far does not take one.
 * So no break in a sender's clock is among the packets of a run.
 */
const MAX_GAP = 2000;

/** From here to there, a payload type with the marker bit could be RTCP (RFC 5761 §4). */
const [FIRST_AMBIGUOUS, LAST_AMBIGUOUS] = [64, 95];

/** What a stream's sink does for packets that are forwarded without it. */
export interface Bypass {
  /** Adds the copies of the packet numbered `next`. False if it, or any after it, needs more than copying. */
  plan(terms: Terms, next: ExtendedSequence): boolean;
  /** Does for a packet that has been forwarded all that `onRtp` would, but for its copies. */
  note(packet: RtpPacket): void;
  /** Then counts the copies of the whole run. */
  credit(run: Run, last: ExtendedSequence): void;
}

const packet = new RtpPacket();

/** One stream's way past TypeScript. Between `open` and `close`, nothing else may touch its room. */
export class Shortcut {
  private id = -1;
  private bypass: Bypass | undefined;

  constructor(
    private readonly table: ShortcutTable,
    private readonly stream: ReceiveStream,
  ) {}

  /** Returns whether every layer on the stream's way agreed. */
  open(): boolean {
    const { stream, table } = this;
    const { terms } = table;
    const { session, signedSsrc, format, section } = stream;
    const { payloadType } = format;
    const next = stream.reception.highest + 1;
    if (!stream.isSteady || session.timeline.now - stream.lastRtpAt > MAX_GAP) return false;
    if (stream.tap || section.feedback || !session.leg.limits.couldAdmitRtp(MAX_RUN, stream.isAudio))
      return false;
    if (payloadType >= FIRST_AMBIGUOUS && payloadType <= LAST_AMBIGUOUS) return false;
    terms.expect(
      signedSsrc,
      payloadType,
      next & 0xffff,
      stream.lastTimestamp,
      (MAX_GAP / 1000) * format.clockRate,
    );
    if (!session.rtpTransport.bypass?.planReceiving(terms, signedSsrc, next & 0xffff)) return false;
    this.bypass = stream.sink?.bypass;
    this.id = this.bypass?.plan(terms, next) ? table.open() : -1;
    return this.id >= 0;
  }

  /** Accounts for the packets that took it, and returns how many they were. */
  close(): number {
    const { stream } = this;
    const bypass = this.bypass as Bypass;
    const { session } = stream;
    const run = this.table.close(this.id);
    if (run.packets === 0) return 0;
    const last = stream.reception.highest + run.packets;
    stream.shortcutPackets += run.packets;
    session.leg.limits.chargeRtp(run.packets, stream.isAudio);
    (session.rtpTransport.bypass as ChannelBypass).creditReceived(run, stream.signedSsrc, last & 0xffff);
    try {
      while (run.next(packet)) {
        stream.count(packet, stream.format);
        bypass.note(packet);
      }
    } finally {
      // Whatever went wrong, the SRTP indices of the copies are spent.
      bypass.credit(run, last);
    }
    return run.packets;
  }
}
