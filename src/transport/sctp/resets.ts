import { CHUNK, chunk, extendTsn, type Tsn, words } from './chunks.ts';
import { STREAMS } from './limits.ts';
import { readTlvs, type Tlv, writeTlvs } from './packet.ts';
import type { Retry } from './retry.ts';
import type { SendQueue } from './send-queue.ts';

/** Parameter types of RE-CONFIG (RFC 6525 §4). The other types from 13 to 18 are requests too. */
const OUTGOING_RESET = 13;
const RESPONSE = 16;
const LAST_TYPE = 18;
const RESULT = { nothingToDo: 0, performed: 1, denied: 2, badSequence: 5, inProgress: 6 } as const;
const MAX_STREAMS_PER_REQUEST = 256;

export interface ResetUser {
  readonly queue: SendQueue;
  send(chunk: Tlv): void;
  /**
   * Called when the peer has reset its side of a stream, and everything that it sent before has been
   * delivered.
   */
  onPeerReset(stream: number): void;
}

/**
 * Resets Weir's outgoing streams, and answers the peer's requests to reset its own (RFC 6525 §5). Any other
 * reconfiguration is denied.
 */
export class Resets {
  private requested: number[] = [];
  private lastResult: number = RESULT.badSequence;

  /** Requests are numbered from each side's first TSN. */
  constructor(
    private readonly user: ResetUser,
    private readonly retry: Retry,
    private sequence: number,
    private expected: number,
  ) {}

  /**
   * Requests the resets that are due. A stream is reset only once `acked` covers its last TSN, so the peer
   * never has to defer the reset.
   */
  request(acked: Tsn): void {
    if (this.requested.length > 0) return;
    this.requested = this.user.queue.resettable(acked).slice(0, MAX_STREAMS_PER_REQUEST);
    if (this.requested.length === 0) return;
    const streams = Buffer.from(Uint16Array.from(this.requested).buffer).swap16();
    const value = Buffer.concat([words([this.sequence, this.expected - 1, acked]), streams]);
    this.retry.start(() => this.send(OUTGOING_RESET, value));
  }

  /** Handles a RE-CONFIG chunk, and returns whether it was well formed. `received` is the cumulative TSN. */
  receive({ value: parameters }: Tlv, received: Tsn): boolean {
    const tlvs = readTlvs(parameters);
    if (!tlvs || tlvs.length > 2) return false;
    for (const { tag, value } of tlvs) {
      if (tag < OUTGOING_RESET || tag > LAST_TYPE) continue;
      if (value.length < (tag === OUTGOING_RESET ? 12 : tag === RESPONSE ? 8 : 4)) return false;
      const sequence = value.readUInt32BE(0);
      if (tag === RESPONSE) this.onResponse(sequence, value.readUInt32BE(4));
      else this.send(RESPONSE, words([sequence, this.onRequest(sequence, { tag, value }, received)]));
    }
    return true;
  }

  private onResponse(sequence: number, result: number): void {
    const done = result === RESULT.performed || result === RESULT.nothingToDo;
    if (!done || sequence !== this.sequence >>> 0 || this.requested.length === 0) return;
    this.retry.stop();
    this.sequence++;
    for (const stream of this.requested.splice(0)) this.user.queue.wasReset(stream);
  }

  /**
   * Returns the result for a request. One that arrives before its data is "in progress" until the peer
   * repeats it, with the same sequence number or the next.
   */
  private onRequest(sequence: number, { tag, value }: Tlv, received: Tsn): number {
    const age = (this.expected - sequence) | 0;
    if (age === 0) this.expected++;
    else if (age !== 1) return RESULT.badSequence;
    else if (this.lastResult !== RESULT.inProgress) return this.lastResult;
    this.lastResult = tag === OUTGOING_RESET ? this.perform(value, received) : RESULT.denied;
    return this.lastResult;
  }

  private perform(request: Buffer, received: Tsn): number {
    if (extendTsn(request.readUInt32BE(8), received) > received) return RESULT.inProgress;
    // A request that lists no stream resets them all.
    const listed = (request.length - 12) >> 1;
    for (let index = 0; index < (listed || STREAMS); index++) {
      this.user.onPeerReset(listed ? request.readUInt16BE(12 + 2 * index) : index);
    }
    return RESULT.performed;
  }

  private send(tag: number, value: Buffer): void {
    this.user.send(chunk(CHUNK.reconfig, writeTlvs([{ tag, value }])));
  }
}
