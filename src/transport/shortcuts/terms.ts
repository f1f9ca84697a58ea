import type { Sequence, Ssrc } from '../../wire/numbers.ts';
import type { Address } from '../udp/address.ts';

/** The most packets that take one shortcut. The next is TypeScript's. */
export const MAX_RUN = 256;

/** The words of `Inlet` in src/native/descriptors.h. */
const Inlet = {
  SOCKET: 0,
  SOURCE: 1,
  SSRC: 6,
  PAYLOAD_TYPE: 7,
  MAX_CSRCS: 8,
  LENGTH: 9,
  TIMESTAMP: 10,
  MAX_STEP: 11,
  CONTEXT: 12,
  TAG_BYTES: 13,
  ROLLOVER: 14,
  SEQUENCE: 15,
  WORDS: 16,
} as const;

/** The words of `Copy`, in the same file. */
const Copy = {
  SOCKET: 0,
  TOS: 1,
  ADDRESS: 2,
  SSRC: 7,
  PAYLOAD_TYPE: 8,
  TIMESTAMP_OFFSET: 9,
  CONTEXT: 10,
  ROLLOVER: 11,
  SEQUENCE: 12,
  WORDS: 13,
} as const;

const NO_SRTP = -1;

/**
 * The terms of one shortcut: the packet that it expects next, and the copies to make of that and of those
 * that follow. Each layer that the packets would pass through writes its part, or refuses.
 */
export class Terms {
  readonly inlet = new Int32Array(Inlet.WORDS);
  copies = new Int32Array(Copy.WORDS);
  count = 0;
  /** The same for all the shortcuts that a room has open together. */
  round = 0;
  /** Unless it is 0, the round's packets must be accounted for at the next multiple of so many ms. */
  tick = 0;

  /** Starts afresh. A packet's timestamp may be `maxStep` from the one before, the last of which was `timestamp`. */
  expect(ssrc: Ssrc, payloadType: number, sequence: Sequence, timestamp: number, maxStep: number): void {
    const { inlet } = this;
    inlet[Inlet.SSRC] = ssrc;
    inlet[Inlet.PAYLOAD_TYPE] = payloadType;
    inlet[Inlet.SEQUENCE] = sequence;
    inlet[Inlet.TIMESTAMP] = timestamp;
    inlet[Inlet.MAX_STEP] = maxStep;
    inlet[Inlet.MAX_CSRCS] = inlet[Inlet.LENGTH] = inlet[Inlet.TAG_BYTES] = 0;
    inlet[Inlet.CONTEXT] = NO_SRTP;
    this.count = 0;
  }

  from(socket: number, source: Address): void {
    this.inlet[Inlet.SOCKET] = socket;
    source.write(this.inlet, Inlet.SOURCE);
  }

  openWith(context: number, tagBytes: number, index: number): void {
    this.inlet[Inlet.CONTEXT] = context;
    this.inlet[Inlet.TAG_BYTES] = tagBytes;
    this.inlet[Inlet.ROLLOVER] = index / 0x10000;
  }

  /** They are copied as they are. */
  allowCsrcs(): void {
    this.inlet[Inlet.MAX_CSRCS] = 15;
  }

  requireLength(bytes: number): void {
    this.inlet[Inlet.LENGTH] = bytes;
  }

  /** `sequence` is the first copy's. `sendBy` must follow. */
  addCopy(ssrc: Ssrc, payloadType: number, sequence: Sequence, timestampOffset: number): void {
    const at = this.count++ * Copy.WORDS;
    if (at === this.copies.length) {
      const longer = new Int32Array(2 * at);
      longer.set(this.copies);
      this.copies = longer;
    }
    const { copies } = this;
    copies[at + Copy.SSRC] = ssrc;
    copies[at + Copy.PAYLOAD_TYPE] = payloadType;
    copies[at + Copy.SEQUENCE] = sequence;
    copies[at + Copy.TIMESTAMP_OFFSET] = timestampOffset;
    copies[at + Copy.CONTEXT] = NO_SRTP;
  }

  sendBy(socket: number, to: Address, tos: number): void {
    const at = (this.count - 1) * Copy.WORDS;
    this.copies[at + Copy.SOCKET] = socket;
    this.copies[at + Copy.TOS] = tos;
    to.write(this.copies, at + Copy.ADDRESS);
  }

  sealWith(context: number, index: number): void {
    const at = (this.count - 1) * Copy.WORDS;
    this.copies[at + Copy.CONTEXT] = context;
    this.copies[at + Copy.ROLLOVER] = index / 0x10000;
  }
}
