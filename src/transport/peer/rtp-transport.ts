import type { Datagram } from '../../wire/datagram.ts';
import type { Sequence, Ssrc } from '../../wire/numbers.ts';
import type { Tap } from '../capture/capture.ts';
import type { RtpTransportDescription } from '../description.ts';
import { DROP } from '../drops.ts';
import type { Reservation } from '../srtp/ledger.ts';
import { RTCP_INDEX_BYTES } from '../srtp/receiver.ts';
import type { SrtpSender } from '../srtp/sender.ts';
import type { SrtpContext, SrtpSession } from '../srtp/session.ts';
import type { RtpTransport, RtpTransportListener } from '../transport.ts';
import type { Address } from '../udp/address.ts';
import type { Outbox } from '../udp/outbox.ts';

const NO_SHIM = -1;
const IN_THE_CLEAR = -1;
const IPV4_HEADER = 20;
const IPV6_HEADER = 40;
const UDP_HEADER = 8;

/** Where RTP or RTCP is sent, and the socket and local port that it leaves by. */
export interface Destination {
  readonly socket: number;
  readonly port: number;
  readonly to: Address;
}

export interface RtpTransportContext extends SrtpContext {
  readonly tap: Tap;
}

/**
 * Carries one RTP session over a socket: applies SRTP and the session-ID shim, and queues packets in the
 * outbox.
 */
export class SocketRtpTransport implements RtpTransport {
  private readonly outbox: Outbox;
  private rtp: Destination | undefined;
  /**
   * Present on a secure transport even before it has keys, so that it never falls back to sending in the
   * clear.
   */
  srtp: SrtpSession | undefined;
  readonly tap: Tap;
  rtpSessionId = NO_SHIM;
  overhead = IPV4_HEADER + UDP_HEADER;
  listener: RtpTransportListener | undefined;
  rtcpSessionId = NO_SHIM;
  /** Protects RTCP in place of `srtp`, where DTLS keys the RTCP port separately. */
  srtcp: SrtpSession | undefined;
  private rtcp: Destination | undefined;
  /** Where media went when the listener was last told. */
  private announced: Address | undefined;

  constructor(private readonly context: RtpTransportContext) {
    this.outbox = context.outbox;
    this.tap = context.tap;
  }

  get ready(): boolean {
    return this.rtp !== undefined && (!this.srtp || this.srtp.sender !== undefined);
  }

  get secure(): boolean {
    return this.srtp !== undefined;
  }

  sendRtp(length: number, tos: number, identical: boolean, body = 0, bodyLength = 0): boolean {
    const { rtp, srtp, outbox } = this;
    if (!rtp) return false;
    let context = IN_THE_CLEAR;
    let index = 0;
    if (srtp) {
      const { sender } = srtp;
      if (!sender) return false;
      const { view } = outbox.memory;
      index = sender.rtpIndex(view.getInt32(outbox.cursor + 8), view.getUint16(outbox.cursor + 2), identical);
      if (index < 0) return false;
      if (sender.awaited) {
        outbox.inlineBody(length, body, bodyLength);
        return this.hold(sender, sender.awaited, false, length, tos, index);
      }
      context = sender.rtpContext;
    }
    if (this.tap.capture) {
      outbox.inlineBody(length, body, bodyLength);
      this.tap.capture.sent(outbox, length, tos, rtp.port, rtp.to);
    }
    outbox.commit(rtp.socket, rtp.to, length, tos, this.rtpSessionId, context, index, body, bodyLength);
    return true;
  }

  sendRtcp(bytes: Uint8Array, tos: number): void {
    const { outbox } = this;
    const srtp = this.srtcp ?? this.srtp;
    if (!this.rtcp) return;
    outbox.memory.bytes.set(bytes, outbox.cursor);
    if (!srtp) {
      this.commit(undefined, true, bytes.length, tos, 0);
      return;
    }
    const { sender } = srtp;
    const index = sender ? sender.rtcpIndex() : -1;
    if (!sender || index < 0) return;
    if (sender.awaited) this.hold(sender, sender.awaited, true, bytes.length, tos, index);
    else this.commit(sender, true, bytes.length, tos, index);
  }

  lastSequence(ssrc: Ssrc): Sequence | undefined {
    return this.srtp?.sender?.lastSequence(ssrc);
  }

  /** Hands an unprotected packet to the listener. Returns whether the listener expected it. */
  deliver(datagram: Datagram, isRtcp: boolean): boolean {
    if (!this.listener) return false;
    return isRtcp ? this.listener.onRtcp(datagram) : this.listener.onRtp(datagram);
  }

  setShim(shim: RtpTransportDescription['shim']): void {
    this.rtpSessionId = shim?.rtp ?? NO_SHIM;
    this.rtcpSessionId = shim?.rtcp ?? NO_SHIM;
  }

  /** Is called after every change of address, shim or keys, each of which can change `overhead`. */
  setDestinations(rtp: Destination | undefined, rtcp: Destination | undefined): void {
    this.rtp = rtp;
    this.rtcp = rtcp;
    const suite = this.srtp?.sender?.cipher.suite;
    const ip = rtp?.to.family === 6 ? IPV6_HEADER : IPV4_HEADER;
    const shim = this.rtcpSessionId === NO_SHIM ? 0 : 1;
    this.overhead = ip + UDP_HEADER + shim + (suite ? RTCP_INDEX_BYTES + suite.rtcpTagBytes : 0);
  }

  /** Tells the listener if the transport has become ready, or has a new destination. */
  announce(): void {
    const before = this.announced;
    const now = this.ready ? this.rtp?.to : undefined;
    this.announced = now;
    if (now && !before?.equals(now)) this.listener?.onReady();
  }

  close(): void {
    this.setDestinations(undefined, undefined);
    this.srtp?.clear();
    this.listener = undefined;
  }

  /** Queues the whole packet that lies at the cursor. */
  private commit(
    sender: SrtpSender | undefined,
    isRtcp: boolean,
    length: number,
    tos: number,
    index: number,
  ): void {
    const { outbox } = this;
    const destination = isRtcp ? this.rtcp : this.rtp;
    if (!destination) return;
    const { socket, port, to } = destination;
    this.tap.capture?.sent(outbox, length, tos, port, to);
    const sessionId = isRtcp ? this.rtcpSessionId : this.rtpSessionId;
    const context = isRtcp ? sender?.cipher.rtcp : sender?.cipher.rtp;
    outbox.commit(socket, to, length, tos, sessionId, context ?? IN_THE_CLEAR, index);
  }

  /**
   * Keeps a copy of the packet at the cursor until its index is reserved in storage, as an SSRC's first must
   * be.
   */
  private hold(
    sender: SrtpSender,
    reservation: Reservation,
    isRtcp: boolean,
    length: number,
    tos: number,
    index: number,
  ): boolean {
    const { outbox, ledgers, drops } = this.context;
    const copy = new Uint8Array(outbox.memory.bytes.subarray(outbox.cursor, outbox.cursor + length));
    const send = (): void => {
      if (this.srtp?.sender !== sender && this.srtcp?.sender !== sender) return;
      outbox.memory.bytes.set(copy, outbox.cursor);
      this.commit(sender, isRtcp, length, tos, index);
    };
    if (ledgers.hold({ reservation, index, send })) return true;
    drops.count(DROP['srtp-unreserved']);
    return false;
  }
}
