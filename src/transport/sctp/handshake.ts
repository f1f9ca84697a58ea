import { createHmac, timingSafeEqual } from 'node:crypto';
import { type Random, randomBits } from '../../base/random.ts';
import { CHUNK, chunk, type Init, readInit, typeOf, words, writeInit } from './chunks.ts';
import { RECEIVE_WINDOW, STREAMS } from './limits.ts';
import { MTU, type Tlv } from './packet.ts';
import type { Retry } from './retry.ts';

const SIGNATURE_BYTES = 32;

export interface HandshakeUser {
  send(verificationTag: number, chunk: Tlv): void;
  onEstablished(peer: Init): void;
}

/**
 * The four-way handshake, which both ends begin (RFC 8841 §9.3, RFC 9260 §5.2.1). The tag and the cookie's
 * key serve only one association, so a cookie needs no lifetime. A restart is signalled in SDP, and is not
 * handled here.
 */
export class Handshake {
  readonly own: Init;
  private readonly key: Buffer;
  /** The peer's INIT ACK, whose cookie Weir is echoing. */
  private answered: Init | undefined;
  private peer: Init | undefined;

  constructor(
    random: Random,
    private readonly retry: Retry,
    private readonly user: HandshakeUser,
  ) {
    this.key = words(Array.from({ length: 8 }, () => randomBits(random, 32)));
    this.own = {
      tag: randomBits(random, 32) || 1,
      window: RECEIVE_WINDOW,
      outboundStreams: STREAMS,
      inboundStreams: STREAMS,
      firstTsn: randomBits(random, 32),
      partialReliability: true,
    };
  }

  start(): void {
    this.retry.start(() => this.user.send(0, chunk(CHUNK.init, writeInit(this.own))));
  }

  /** Handles a chunk of the handshake. Returns whether it was valid and belonged to this association. */
  receive(received: Tlv): boolean {
    switch (typeOf(received)) {
      case CHUNK.init:
        return this.onInit(readInit(received.value));
      case CHUNK.initAck:
        return this.onInitAck(readInit(received.value));
      case CHUNK.cookieEcho:
        return this.onCookie(received.value);
      default:
        if (this.answered) this.establish(this.answered);
        return this.peer !== undefined;
    }
  }

  private onInit(init: Init | undefined): boolean {
    if (!init || this.isOtherAssociation(init)) return false;
    const state = writeInit({ ...init, cookie: undefined });
    const cookie = Buffer.concat([this.sign(state), state]);
    this.user.send(init.tag, chunk(CHUNK.initAck, writeInit({ ...this.own, cookie })));
    return true;
  }

  private onInitAck(init: Init | undefined): boolean {
    const cookie = init?.cookie;
    if (!init || !cookie || cookie.length > MTU) return false;
    if (this.peer || this.answered) return true;
    this.answered = init;
    this.retry.start(() => this.user.send(init.tag, chunk(CHUNK.cookieEcho, cookie)));
    return true;
  }

  private onCookie(cookie: Buffer): boolean {
    const state = cookie.subarray(SIGNATURE_BYTES);
    const genuine =
      state.length > 0 && timingSafeEqual(cookie.subarray(0, SIGNATURE_BYTES), this.sign(state));
    const init = genuine ? readInit(state) : undefined;
    if (!init || this.isOtherAssociation(init)) return false;
    this.user.send(init.tag, chunk(CHUNK.cookieAck));
    this.establish(init);
    return true;
  }

  private isOtherAssociation({ tag }: Init): boolean {
    return this.peer !== undefined && this.peer.tag !== tag;
  }

  private establish(peer: Init): void {
    if (this.peer) return;
    this.peer = peer;
    this.retry.stop();
    this.user.onEstablished(peer);
  }

  private sign(state: Buffer): Buffer {
    return createHmac('sha256', this.key).update(state).digest();
  }
}
