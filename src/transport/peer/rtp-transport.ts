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
const UDP_HEADER = 8;

/** The socket that one kind of packet leaves by, and where it goes. */
export interface Exit {
  readonly socket: number;
  readonly port: number;
  readonly to: Address;
}

export interface RtpTransportContext extends SrtpContext {
  readonly tap: Tap;
}

export class SocketRtpTransport implements RtpTransport {
  receiver: RtpTransportListener | undefined;
  /** Present on a secure channel, even before it has keys: it must never fall back to sending in the clear. */
  srtp: SrtpSession | undefined;
  readonly tap: Tap;
  rtpSessionId = NO_SHIM;
  rtcpSessionId = NO_SHIM;

  private readonly outbox: Outbox;
  private rtp: Exit | undefined;
  private rtcp: Exit | undefined;
  /** Where media went when the receiver was last told. */
  private announced: Address | undefined;

  constructor(private readonly context: RtpTransportContext) {
    this.outbox = context.outbox;
    this.tap = context.tap;
  }

  get ready(): boolean {
    return this.rtp !== undefined && (!this.srtp || this.srtp.sealer !== undefined);
  }

  get secure(): boolean {
    return this.srtp !== undefined;
  }

  get overhead(): number {
    const suite = this.srtp?.sealer?.cipher.suite;
    const ip = this.rtp?.to.family === 6 ? 40 : 20;
    const shim = this.rtcpSessionId === NO_SHIM ? 0 : 1;
    return ip + UDP_HEADER + shim + (suite ? RTCP_INDEX_BYTES + suite.rtcpTagBytes : 0);
  }

  sendRtp(length: number, tos: number, identical: boolean): boolean {
    const { rtp, srtp, outbox } = this;
    if (!rtp) return false;
    if (!srtp) {
      this.tap.capture?.sent(outbox, length, tos, rtp.port, rtp.to);
      outbox.commit(rtp.socket, rtp.to, length, tos, this.rtpSessionId);
      return true;
    }
    const { sealer } = srtp;
    if (!sealer) return false;
    const { view } = outbox.memory;
    const index = sealer.rtpIndex(
      view.getInt32(outbox.cursor + 8),
      view.getUint16(outbox.cursor + 2),
      identical,
    );
    if (index < 0) return false;
    if (sealer.awaited) return this.hold(sealer, sealer.awaited, false, length, tos, index);
    this.seal(sealer, false, length, tos, index);
    return true;
  }

  sendRtcp(bytes: Uint8Array, tos: number): void {
    const { rtcp, srtp, outbox } = this;
    if (!rtcp) return;
    outbox.memory.bytes.set(bytes, outbox.cursor);
    if (!srtp) {
      this.tap.capture?.sent(outbox, bytes.length, tos, rtcp.port, rtcp.to);
      outbox.commit(rtcp.socket, rtcp.to, bytes.length, tos, this.rtcpSessionId);
      return;
    }
    const { sealer } = srtp;
    const index = sealer ? sealer.rtcpIndex() : -1;
    if (!sealer || index < 0) return;
    if (sealer.awaited) this.hold(sealer, sealer.awaited, true, bytes.length, tos, index);
    else this.seal(sealer, true, bytes.length, tos, index);
  }

  lastSequence(ssrc: Ssrc): Sequence | undefined {
    return this.srtp?.sealer?.lastSequence(ssrc);
  }

  /** Returns whether the packet, which `srtp` has opened, was expected. */
  deliver(datagram: Datagram, isRtcp: boolean): boolean {
    if (!this.receiver) return false;
    return isRtcp ? this.receiver.onRtcp(datagram) : this.receiver.onRtp(datagram);
  }

  setShim(shim: RtpTransportDescription['shim']): void {
    this.rtpSessionId = shim?.rtp ?? NO_SHIM;
    this.rtcpSessionId = shim?.rtcp ?? NO_SHIM;
  }

  setExits(rtp: Exit | undefined, rtcp: Exit | undefined): void {
    this.rtp = rtp;
    this.rtcp = rtcp;
  }

  /** Tells the receiver if the channel has become ready, or has a new destination. */
  announce(): void {
    const before = this.announced;
    const now = this.ready ? this.rtp?.to : undefined;
    this.announced = now;
    if (now && !before?.equals(now)) this.receiver?.onReady();
  }

  close(): void {
    this.setExits(undefined, undefined);
    this.srtp?.clear();
    this.receiver = undefined;
  }

  private seal({ cipher }: SrtpSender, isRtcp: boolean, length: number, tos: number, index: number): void {
    const { outbox } = this;
    const exit = isRtcp ? this.rtcp : this.rtp;
    if (!exit) return;
    this.tap.capture?.sent(outbox, length, tos, exit.port, exit.to);
    const sessionId = isRtcp ? this.rtcpSessionId : this.rtpSessionId;
    outbox.commitSealed(
      exit.socket,
      exit.to,
      length,
      tos,
      sessionId,
      isRtcp ? cipher.rtcp : cipher.rtp,
      index,
    );
  }

  /** Keeps a copy of the packet at the cursor until its index is reserved. Mostly, that is an SSRC's first. */
  private hold(
    sealer: SrtpSender,
    reservation: Reservation,
    isRtcp: boolean,
    length: number,
    tos: number,
    index: number,
  ): boolean {
    const { outbox, ledgers, drops } = this.context;
    const copy = new Uint8Array(outbox.memory.bytes.subarray(outbox.cursor, outbox.cursor + length));
    const send = (): void => {
      if (this.srtp?.sealer !== sealer) return;
      outbox.memory.bytes.set(copy, outbox.cursor);
      this.seal(sealer, isRtcp, length, tos, index);
    };
    if (ledgers.hold({ reservation, index, send })) return true;
    drops.count(DROP['srtp-unreserved']);
    return false;
  }
}
