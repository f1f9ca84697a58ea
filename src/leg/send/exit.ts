import type { Paced } from '../../congestion/pacer.ts';
import type { PacketWriter } from '../../transport/transport.ts';
import { CE, type Ecn, NOT_ECT } from '../../wire/datagram.ts';
import type { CongestionControl } from '../congestion/control.ts';
import { DROP, MARKED } from '../congestion/metrics.ts';
import { UNKNOWN } from '../congestion/send-log.ts';
import { SEND_TIME, type Stamp, TRANSPORT_NUMBER } from '../congestion/terms.ts';
import type { MediaSection } from '../media-section.ts';
import type { RtpSession } from '../rtp-session.ts';

const SUPERSEDE_AFTER_MS = 300;

/** A tag holds all that a packet needs in order to leave later: its mark, then these. */
const IDENTICAL = 4;
const STAMP_LENGTH_SHIFT = 3;
const STAMP_AT_SHIFT = 5;

/** The last steps of one outlet's packets: the pacer, the stamp and the log. */
export class Exit implements Paced {
  /** Packets that were marked CE, and dropped, here. */
  marked = 0;
  dropped = 0;
  closed = false;
  private stamp = 0;
  private readonly session: RtpSession;
  private readonly control: CongestionControl;
  private readonly writer: PacketWriter;
  private readonly isAudio: boolean;

  constructor(private readonly section: MediaSection) {
    this.session = section.session;
    this.control = this.session.leg.congestion;
    this.writer = this.session.leg.context.transport.writer;
    this.isAudio = section.kind === 'audio';
  }

  /** The packet being written has room for a stamp, `at` bytes from its start. */
  stampAt(at: number, length: Stamp['length']): void {
    this.stamp = (at << STAMP_AT_SHIFT) | (length << STAMP_LENGTH_SHIFT);
  }

  /** Sends the packet at the writer's cursor, now or in its turn. False if the channel refused it. */
  send(length: number, ecn: Ecn, identical: boolean): boolean {
    const tag = this.stamp | (identical ? IDENTICAL : 0) | ecn;
    const { pacer } = this.control;
    this.stamp = 0;
    if (pacer && !this.isAudio && pacer.hold(this, length, tag)) return true;
    return this.release(length, tag, false);
  }

  /** What follows needs nothing that went before, so a long backlog would only delay it. */
  supersede(): void {
    const { pacer } = this.control;
    if (pacer && pacer.delay > SUPERSEDE_AFTER_MS) pacer.discard(this);
  }

  drop(): void {
    this.dropped++;
    this.session.drops.count(DROP['pacer-overflow']);
  }

  release(length: number, tag: number, late: boolean): boolean {
    const { session, section, control } = this;
    const { rtpTransport, sendLog } = session;
    if (this.closed) return false;
    const marking = late && (tag & 3) !== NOT_ECT;
    const ecn = (marking ? CE : tag & 3) as Ecn;
    const { view } = this.writer.memory;
    const { cursor } = this.writer;
    const stampLength = (tag >> STAMP_LENGTH_SHIFT) & 3;
    let identical = (tag & IDENTICAL) !== 0;
    let logged = false;
    let ssrc = 0;
    let sequence = 0;
    if (sendLog) {
      ssrc = view.getInt32(cursor + 8);
      sequence = view.getUint16(cursor + 2);
      logged = stampLength === TRANSPORT_NUMBER || section.feedback === 'ccfb';
    }
    if (sendLog && stampLength === TRANSPORT_NUMBER) {
      // An SRTP index may be used again only for the very same bytes (RFC 3711 §9.1).
      const earlier = identical && rtpTransport.secure ? sendLog.numberOf(ssrc, sequence) : UNKNOWN;
      identical = earlier !== UNKNOWN;
      logged = !identical;
      view.setUint16(cursor + (tag >> STAMP_AT_SHIFT), identical ? earlier : sendLog.next);
    } else if (stampLength === SEND_TIME) {
      this.writeSendTime(cursor + (tag >> STAMP_AT_SHIFT));
      identical = false;
    }
    if (!rtpTransport.sendRtp(length, section.trafficClass | ecn, identical)) return false;

    section.outbound.addRtp(length, ecn);
    if (marking) this.countMark();
    if (logged) sendLog?.add(ssrc, sequence, length + rtpTransport.overhead, marking, session.timeline);
    if (control.watching) control.noteSent(length + rtpTransport.overhead, this.isAudio, logged);
    return true;
  }

  /** Seconds in 6.18 fixed point. */
  private writeSendTime(at: number): void {
    const time = ((this.session.timeline.now % 64_000) * 2 ** 18) / 1000;
    this.writer.memory.view.setUint8(at, time >> 16);
    this.writer.memory.view.setUint16(at + 1, time & 0xffff);
  }

  private countMark(): void {
    this.marked++;
    this.session.meter.count(MARKED);
  }
}
