import type { Outbox } from '../../transport/udp/outbox.ts';
import type { Memory } from '../../wire/datagram.ts';
import {
  ExtensionReader,
  ExtensionWriter,
  hasElements,
  isTwoByte,
  MAX_ONE_BYTE_LENGTH,
} from '../../wire/extensions.ts';
import type { NtpTime } from '../../wire/ntp.ts';
import type { Sequence, Ssrc } from '../../wire/numbers.ts';
import { RTP_HEADER, RtpPacket } from '../../wire/rtp.ts';
import type { Stamp } from '../congestion/terms.ts';

/**
 * This many bytes of the payload are copied with the header, so that a caller can rewrite a payload
 * descriptor.
 */
const EDITABLE_BYTES = 8;
export const NOT_RTX = -1;
export const NO_PLAYOUT_DELAY = -1;
/** The playout-delay extension holds a least and a greatest delay, each in 12 bits of this unit. */
const PLAYOUT_UNIT_MS = 10;
const MAX_PLAYOUT_MS = 10_000;

/** The header extensions that Weir itself writes on one m-line. An id of 0 stands for none. */
export interface OwnExtensions {
  readonly twoByteExtensions: boolean;
  readonly outgoingMidId: number;
  readonly midMemory: Memory;
  readonly stampId: number;
  readonly stampLength: Stamp['length'] | 0;
  readonly extensionIds: { readonly ntp64: number; readonly ntp56: number; readonly playoutDelay: number };
}

/** What the outgoing stream puts in a header. */
export interface HeaderFields {
  readonly section: OwnExtensions;
  readonly signedSsrc: number;
  /** By the source's extension id, the id to send that extension under; 0 to leave it out. */
  readonly extensionIds: Uint8Array;
  /** If set, it replaces the packet's own CSRCs. */
  readonly contributor: Ssrc | undefined;
  /** If set, the packet carries this wall-clock time (RFC 6051 §3.3). */
  readonly ntp: NtpTime | undefined;
  /**
   * Unless it is `NO_PLAYOUT_DELAY`, the packet asks its receiver to delay playout by at least this many ms.
   */
  readonly playoutDelay: number;
}

const reader = new ExtensionReader();
const extensions = new ExtensionWriter();

/**
 * One receiver's copy of a packet, while it is being sent. Its head is written at the outbox's cursor. Its
 * body, the rest of the payload, is left where it arrived, and the addon appends it. One instance is reused
 * for every copy.
 */
export class OutgoingPacket {
  source = new RtpPacket();
  sequence: Sequence = 0;
  /** Includes the body. */
  length = 0;
  payloadLength = 0;
  /** The body is the last so many bytes of `source`. */
  bodyLength = 0;
  /** The offset from the packet's start at which its stamp is to be written, or 0. */
  stampAt = 0;

  /**
   * Writes the head of a copy of `source`. Unless `original` is `NOT_RTX`, the copy is a retransmission of
   * the packet with that number (RFC 4588 §4). Returns the offset of the copied payload.
   */
  write(
    outbox: Outbox,
    stream: HeaderFields,
    source: RtpPacket,
    payloadType: number,
    sequence: Sequence,
    timestamp: number,
    original: Sequence,
  ): number {
    const { memory, cursor } = outbox;
    const { view } = memory;
    let at = cursor + RTP_HEADER;
    let { csrcCount } = source;
    if (stream.contributor !== undefined) {
      view.setUint32(at, stream.contributor);
      csrcCount = 1;
      at += 4;
    } else if (csrcCount > 0) {
      at = memory.put(
        at,
        source.memory,
        source.start + RTP_HEADER,
        source.start + RTP_HEADER + 4 * csrcCount,
      );
    }
    let payload = this.writeExtensions(outbox, stream, source, at);
    const first = 0x80 | (source.end > source.payloadEnd ? 0x20 : 0) | (payload > at ? 0x10 : 0) | csrcCount;
    view.setInt32(cursor, (first << 24) | (source.marker ? 0x80_0000 : 0) | (payloadType << 16) | sequence);
    view.setInt32(cursor + 4, timestamp);
    view.setInt32(cursor + 8, stream.signedSsrc);
    this.payloadLength = source.payloadLength;
    if (original !== NOT_RTX) {
      view.setUint16(payload, original);
      payload += 2;
      this.payloadLength += 2;
    }
    const { payloadStart, end } = source;
    const bodyLength = outbox.canRefer(source.memory, payloadStart)
      ? Math.max(0, end - payloadStart - EDITABLE_BYTES)
      : 0;
    this.length = memory.put(payload, source.memory, payloadStart, end - bodyLength) + bodyLength - cursor;
    this.bodyLength = bodyLength;
    this.sequence = sequence;
    if (this.source !== source) this.source = source;
    return payload;
  }

  /** Writes Weir's own extensions and then those that it copies. Returns the offset after the block. */
  private writeExtensions(
    { memory, cursor }: Outbox,
    stream: HeaderFields,
    source: RtpPacket,
    at: number,
  ): number {
    const { section, ntp, playoutDelay } = stream;
    const { stampId, stampLength, outgoingMidId, midMemory } = section;
    const profile = source.extensionProfile;
    this.stampAt = 0;
    if (outgoingMidId === 0 && stampId === 0 && !ntp && playoutDelay < 0 && !hasElements(profile)) {
      // A block of another profile than RFC 8285's is passed on whole.
      return profile === 0
        ? at
        : memory.put(at, source.memory, source.extensionStart - 4, source.payloadStart);
    }
    extensions.begin(
      memory,
      at,
      section.twoByteExtensions || (isTwoByte(profile) && copiesLongElement(stream, source)),
    );
    if (outgoingMidId !== 0) extensions.copy(outgoingMidId, midMemory, 0, midMemory.bytes.length);
    if (ntp) writeNtp(memory, section, ntp);
    if (stampId !== 0) this.stampAt = extensions.reserve(stampId, stampLength) - cursor;
    const playoutId = playoutDelay < 0 ? 0 : section.extensionIds.playoutDelay;
    if (playoutId !== 0) writePlayoutDelay(memory, playoutId, playoutDelay);
    for (reader.open(source); reader.next(); ) {
      const id = stream.extensionIds[reader.id] as number;
      if (id !== 0 && id !== playoutId) extensions.copy(id, source.memory, reader.start, reader.length);
    }
    return extensions.end();
  }
}

function writePlayoutDelay({ view }: Memory, id: number, ms: number): void {
  const at = extensions.reserve(id, 3);
  const delays = (Math.ceil(ms / PLAYOUT_UNIT_MS) << 12) | (MAX_PLAYOUT_MS / PLAYOUT_UNIT_MS);
  view.setUint8(at, delays >> 16);
  view.setUint16(at + 1, delays & 0xffff);
}

/**
 * Whether an extension that is passed on does not fit the one-byte form, which is the one that all receivers
 * take.
 */
function copiesLongElement({ extensionIds }: HeaderFields, source: RtpPacket): boolean {
  for (reader.open(source); reader.next(); )
    if (extensionIds[reader.id] !== 0 && (reader.length === 0 || reader.length > MAX_ONE_BYTE_LENGTH))
      return true;
  return false;
}

function writeNtp({ view }: Memory, { extensionIds }: OwnExtensions, { seconds, fraction }: NtpTime): void {
  const { ntp64, ntp56 } = extensionIds;
  const at = ntp64 !== 0 ? extensions.reserve(ntp64, 8) : extensions.reserve(ntp56, 7);
  view.setUint32(at, ntp64 !== 0 ? seconds : seconds << 8);
  view.setUint32(at + (ntp64 !== 0 ? 4 : 3), fraction);
}
