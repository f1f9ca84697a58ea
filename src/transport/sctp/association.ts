import type { Drops } from '../../base/drops.ts';
import type { Meter } from '../../base/meter.ts';
import type { Random } from '../../base/random.ts';
import type { Timeline, Timer } from '../../base/timeline.ts';
import { CHUNK, chunk, type Init, readData, readForwardTsn, readSack, typeOf } from './chunks.ts';
import { DROP } from './drops.ts';
import { Handshake } from './handshake.ts';
import { STREAMS } from './limits.ts';
import { Bundler, MTU, type Packet, readPacket, type Tlv, writePacket, writeTlvs } from './packet.ts';
import type { Message } from './reassembly.ts';
import { Receiver } from './receiver.ts';
import { Resets } from './resets.ts';
import { Retry } from './retry.ts';
import { RoundTrip } from './round-trip.ts';
import { type Delivery, SendQueue } from './send-queue.ts';
import { Sender } from './sender.ts';
import { CongestionWindow } from './window.ts';

const CAUSE = { unrecognisedChunk: 6, userAbort: 12 } as const;
/**
 * The T bit of ABORT and SHUTDOWN COMPLETE, which says that the packet has its sender's own tag (RFC 9260
 * §8.5.1).
 */
const REFLECTED = 1;
/**
 * The high bits of an unknown chunk's type say whether to skip it and whether to report it (RFC 9260 §3.2).
 */
const SKIP = 0x80;
const REPORT = 0x40;

export interface AssociationUser {
  readonly timeline: Timeline;
  readonly random: Random;
  readonly meter: Meter;
  readonly drops: Drops;
  sendPacket(packet: Buffer): void;
  onMessage(message: Message): void;
  /** Called when the peer has reset its side of a stream, after all of that stream's messages. */
  onReset(stream: number): void;
  /** Called when the send queue has shrunk. */
  onDrain(): void;
  /** Called when the peer has ended the association or has stopped answering. */
  onEnd(cause: string): void;
}

/** The parts of an association that exist only after the handshake. */
interface Established {
  readonly peer: Init;
  readonly sender: Sender;
  readonly receiver: Receiver;
  readonly resets: Resets;
}

/** One SCTP association over DTLS (RFC 9260, RFC 8261). It has one path, and knows no IP addresses. */
export class Association {
  readonly queue = new SendQueue();
  private readonly estimate = new RoundTrip();
  private readonly congestion = new CongestionWindow(this.estimate);
  private readonly bundler = new Bundler((chunks) => this.sendChunks(this.parts?.peer.tag ?? 0, chunks));
  private readonly handshake: Handshake;
  /** Retransmits the chunks of the handshake, and later SHUTDOWN ACK. */
  private readonly controlRetry: Retry;
  private readonly resetRetry: Retry;
  private readonly transmitTimer: Timer;
  private parts: Established | undefined;
  private shuttingDown = false;
  private closed = false;

  constructor(
    private readonly user: AssociationUser,
    private readonly ports: { local: number; remote: number },
  ) {
    this.controlRetry = new Retry(user.timeline, this.estimate, () => this.giveUp());
    this.resetRetry = new Retry(user.timeline, this.estimate, () => this.giveUp());
    this.transmitTimer = user.timeline.timer(() => this.transmit());
    this.handshake = new Handshake(user.random, this.controlRetry, {
      send: (tag, only) => this.sendChunks(tag, [only]),
      onEstablished: (peer) => this.establish(peer),
    });
    this.handshake.start();
  }

  get established(): boolean {
    return this.parts !== undefined;
  }

  /** The number of streams that Weir can send on. */
  get streams(): number {
    return Math.min(STREAMS, this.parts?.peer.inboundStreams ?? 0);
  }

  /** The congestion window in bytes, with any growth that `setWindow` is holding back. */
  get window(): number {
    return this.congestion.size + (this.congestion.withheld ?? 0);
  }

  /** The smoothed round-trip time, in ms. */
  get roundTrip(): number | undefined {
    return this.estimate.smoothed;
  }

  /** The bytes that the peer has acknowledged so far, including chunk headers. */
  get ackedBytes(): number {
    return this.parts?.sender.ackedBytes ?? 0;
  }

  /** Whether data is waiting for the congestion window. */
  get backlogged(): boolean {
    return this.congestion.limited;
  }

  get counts(): { retransmissions: number; abandoned: number; receiveBuffer: number } {
    const { retransmissions = 0, abandoned = 0 } = this.parts?.sender ?? {};
    const receiveBuffer = this.parts?.receiver.used ?? 0;
    return { retransmissions, abandoned: abandoned + this.queue.expired, receiveBuffer };
  }

  /**
   * Sets the congestion window. The flow state exchange (RFC 8699) uses this to overrule the association's
   * own congestion control.
   */
  setWindow(bytes: number): void {
    this.congestion.assign(bytes);
    if (this.backlogged) this.wake();
  }

  releaseWindow(): void {
    this.congestion.withheld = undefined;
  }

  /** Queues a message, whose payload must be neither empty nor changed later. The caller bounds the queue. */
  send(message: Message, delivery: Delivery): void {
    if (this.shuttingDown) return;
    const agreed =
      this.parts?.peer.partialReliability === false ? { unordered: delivery.unordered } : delivery;
    this.queue.push(message, agreed, this.user.timeline.now);
    this.wake();
  }

  /**
   * Resets Weir's side of a stream once its queued messages are sent. With `discard`, they are dropped
   * instead.
   */
  reset(stream: number, discard: boolean): void {
    this.queue.reset(stream, discard);
    this.wake();
  }

  /**
   * Counts messages that the user has not yet passed on against the receive window. A negative cost frees
   * that room again.
   */
  hold(cost: number): void {
    this.parts?.receiver.hold(cost);
  }

  receive(bytes: Buffer): void {
    const packet = readPacket(bytes);
    if (!packet || this.closed || !this.isOurs(packet)) {
      this.user.drops.count(packet ? DROP['sctp-unexpected'] : DROP['malformed-sctp']);
      return;
    }
    // Only two chunks of each control type are handled. Some cost far more to handle than to send, and no
    // valid packet has more.
    const seen = new Map<number, number>();
    for (const each of packet.chunks) {
      const type = typeOf(each);
      const earlier = seen.get(type) ?? 0;
      if (earlier === 2) continue;
      if (type !== CHUNK.data) seen.set(type, earlier + 1);
      if (!this.handle(each) || this.closed) break;
    }
    if (!this.closed) this.parts?.receiver.endOfPacket();
    this.transmit();
  }

  /** Ends the association at once, and tells the peer why. */
  abort(reason: string): void {
    const cause = { tag: CAUSE.userAbort, value: Buffer.from(reason) };
    if (this.parts) this.sendChunks(this.parts.peer.tag, [chunk(CHUNK.abort, writeTlvs([cause]))]);
    this.close();
  }

  close(): void {
    this.closed = true;
    this.transmitTimer.cancel();
    this.controlRetry.stop();
    this.resetRetry.stop();
    this.parts?.sender.close();
    this.parts?.receiver.close();
  }

  private isOurs({ sourcePort, destinationPort, verificationTag, chunks }: Packet): boolean {
    if (sourcePort !== this.ports.remote || destinationPort !== this.ports.local) return false;
    const first = chunks[0] as Tlv;
    const type = typeOf(first);
    if (type === CHUNK.init) return verificationTag === 0 && chunks.length === 1;
    const reflected = (type === CHUNK.abort || type === CHUNK.shutdownComplete) && first.tag & REFLECTED;
    return verificationTag === (reflected ? this.parts?.peer.tag : this.handshake.own.tag);
  }

  /** Handles one chunk, and returns whether to go on with the rest of the packet. */
  private handle(received: Tlv): boolean {
    switch (typeOf(received)) {
      case CHUNK.init:
      case CHUNK.initAck:
      case CHUNK.cookieEcho:
      case CHUNK.cookieAck:
        return this.handshake.receive(received) || this.drop('sctp-unexpected');
      case CHUNK.abort:
        return this.end('the peer aborted the association');
      default:
        return this.parts ? this.handleEstablished(received, this.parts) : this.drop('sctp-unexpected');
    }
  }

  private handleEstablished(received: Tlv, { sender, receiver, resets }: Established): boolean {
    const { value } = received;
    switch (typeOf(received)) {
      case CHUNK.data: {
        const data = readData(received);
        if (data) receiver.onData(data);
        return data !== undefined || this.drop('malformed-sctp');
      }
      case CHUNK.sack: {
        const sack = readSack(received);
        return sack ? sender.onSack(sack) || this.drop('sctp-unexpected') : this.drop('malformed-sctp');
      }
      case CHUNK.forwardTsn: {
        const forward = readForwardTsn(received);
        if (forward) receiver.onForwardTsn(forward);
        return forward !== undefined || this.drop('malformed-sctp');
      }
      case CHUNK.reconfig:
        return resets.receive(received, receiver.cumulative) || this.drop('malformed-sctp');
      case CHUNK.heartbeat:
        if (value.length <= MTU) this.bundler.add(chunk(CHUNK.heartbeatAck, value));
        return true;
      case CHUNK.shutdown:
        if (value.length < 4) return this.drop('malformed-sctp');
        this.shuttingDown = true;
        return sender.onSack({ cumulative: value.readUInt32BE(0), gaps: [] });
      case CHUNK.shutdownComplete:
        return this.shuttingDown
          ? this.end('the peer shut the association down')
          : this.drop('sctp-unexpected');
      case CHUNK.heartbeatAck:
      case CHUNK.shutdownAck:
      case CHUNK.error:
        return true;
      default:
        return this.handleUnknown(received);
    }
  }

  private handleUnknown(received: Tlv): boolean {
    if (typeOf(received) & REPORT && received.value.length < MTU / 2) {
      const cause = { tag: CAUSE.unrecognisedChunk, value: writeTlvs([received]) };
      this.bundler.add(chunk(CHUNK.error, writeTlvs([cause])));
    }
    return (typeOf(received) & SKIP) !== 0 || this.drop('sctp-unexpected');
  }

  private establish(peer: Init): void {
    const { user, queue, congestion: window, estimate: roundTrip } = this;
    const { timeline, meter, drops } = user;
    const { firstTsn } = this.handshake.own;
    const wake = (delay?: number) => this.wake(delay);
    const giveUp = () => this.giveUp();
    const onMessage = (message: Message) => this.closed || user.onMessage(message);
    const receiver = new Receiver({ timeline, drops, wake, onMessage }, peer.firstTsn);
    const sender = new Sender(
      { timeline, meter, roundTrip, window, queue, wake, giveUp },
      firstTsn,
      peer.window,
    );
    const onPeerReset = (stream: number) => {
      receiver.reassembly.reset(stream);
      if (!this.closed) user.onReset(stream);
    };
    const send = (only: Tlv) => this.sendChunks(peer.tag, [only]);
    const resets = new Resets({ queue, send, onPeerReset }, this.resetRetry, firstTsn, peer.firstTsn);
    this.parts = { peer, sender, receiver, resets };
  }

  /**
   * Schedules a transmission. Using a timer bundles the messages that are queued together, and keeps the
   * user's callbacks from being re-entered.
   */
  private wake(delay = 0): void {
    if (!this.closed && !this.transmitTimer.armed) this.transmitTimer.after(delay);
  }

  private transmit(): void {
    if (!this.parts || this.closed) return;
    const { peer, sender, receiver, resets } = this.parts;
    const queued = this.queue.cost;
    receiver.transmit(this.bundler);
    sender.transmit(this.bundler);
    this.bundler.flush();
    resets.request(sender.flight.acked);
    if (this.shuttingDown && sender.idle && !this.controlRetry.running) {
      this.controlRetry.start(() => this.sendChunks(peer.tag, [chunk(CHUNK.shutdownAck)]));
    }
    if (this.queue.cost < queued) this.user.onDrain();
  }

  private sendChunks(verificationTag: number, chunks: Tlv[]): void {
    if (this.closed) return;
    const { local: sourcePort, remote: destinationPort } = this.ports;
    this.user.sendPacket(writePacket({ sourcePort, destinationPort, verificationTag, chunks }));
  }

  private giveUp(): void {
    const cause = 'the peer stopped answering';
    this.abort(cause);
    this.user.onEnd(cause);
  }

  private end(cause: string): false {
    this.close();
    this.user.onEnd(cause);
    return false;
  }

  private drop(reason: keyof typeof DROP): false {
    this.user.drops.count(DROP[reason]);
    return false;
  }
}
