import { Memory } from './datagram.ts';
import type { RtpPacket } from './rtp.ts';

export const EXTENSION_URI = {
  mid: 'urn:ietf:params:rtp-hdrext:sdes:mid',
  rid: 'urn:ietf:params:rtp-hdrext:sdes:rtp-stream-id',
  repairedRid: 'urn:ietf:params:rtp-hdrext:sdes:repaired-rtp-stream-id',
  audioLevel: 'urn:ietf:params:rtp-hdrext:ssrc-audio-level',
  csrcAudioLevel: 'urn:ietf:params:rtp-hdrext:csrc-audio-level',
  absSendTime: 'http://www.webrtc.org/experiments/rtp-hdrext/abs-send-time',
  transportSequence: 'http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01',
  videoOrientation: 'urn:3gpp:video-orientation',
  ntp64: 'urn:ietf:params:rtp-hdrext:ntp-64',
  ntp56: 'urn:ietf:params:rtp-hdrext:ntp-56',
  transmissionOffset: 'urn:ietf:params:rtp-hdrext:toffset',
  playoutDelay: 'http://www.webrtc.org/experiments/rtp-hdrext/playout-delay',
  dependencyDescriptor:
    'https://aomediacodec.github.io/av1-rtp-spec/#dependency-descriptor-rtp-header-extension',
} as const;

const ONE_BYTE_PROFILE = 0xbede;
/** The low four bits of the two-byte form's profile belong to the application. */
const TWO_BYTE_PROFILE = 0x1000;
const MAX_ONE_BYTE_ID = 14;
export const MAX_ONE_BYTE_LENGTH = 16;
const BLOCK_HEADER = 4;
const NOWHERE = new Memory(Buffer.alloc(0));

export function isTwoByte(profile: number): boolean {
  return (profile & 0xfff0) === TWO_BYTE_PROFILE;
}

/** Whether an extension block of this profile is made of RFC 8285 elements. */
export function hasElements(profile: number): boolean {
  return profile === ONE_BYTE_PROFILE || isTwoByte(profile);
}

/** Walks a packet's header extension elements, in either form (RFC 8285 §4). Reused for every packet. */
export class ExtensionReader {
  id = 0;
  /** Where the element's value lies in the packet's memory. */
  start = 0;
  length = 0;

  private memory = NOWHERE;
  private twoByte = false;
  private at = 0;
  private end = 0;

  /** A packet without an extension, or with one of another profile, has no elements. */
  open(packet: RtpPacket): void {
    this.memory = packet.memory;
    this.twoByte = isTwoByte(packet.extensionProfile);
    this.end = packet.payloadStart;
    this.at = hasElements(packet.extensionProfile) ? packet.extensionStart : this.end;
  }

  /** Moves to the next element. False at the end, and from a malformed element on. */
  next(): boolean {
    const { view } = this.memory;
    let { at } = this;
    while (at < this.end && view.getUint8(at) === 0) at++;
    const start = at + (this.twoByte ? 2 : 1);
    if (start > this.end) return false;

    const first = view.getUint8(at);
    const id = this.twoByte ? first : first >> 4;
    const length = this.twoByte ? view.getUint8(at + 1) : (first & 0x0f) + 1;
    // Id 15, and id 0 with a length, end the block (§4.1.2, §4.2).
    if (!this.twoByte && (id === 0 || id > MAX_ONE_BYTE_ID)) return false;
    if (start + length > this.end) return false;

    this.id = id;
    this.start = start;
    this.length = length;
    this.at = start + length;
    return true;
  }

  /** Opens `packet` and moves to its first element with `id`. */
  find(packet: RtpPacket, id: number): boolean {
    this.open(packet);
    while (this.next()) if (this.id === id) return true;
    return false;
  }
}

/**
 * Writes one header extension block, skipping elements that its form cannot hold. Reused for every packet.
 */
export class ExtensionWriter {
  private memory = NOWHERE;
  private twoByte = false;
  private start = 0;
  private at = 0;

  /** `at` is the offset after the CSRCs. The caller sets the packet's X bit if `end()` is past it. */
  begin(memory: Memory, at: number, twoByte: boolean): void {
    this.memory = memory;
    this.twoByte = twoByte;
    this.start = at;
    this.at = at + BLOCK_HEADER;
  }

  copy(id: number, from: Memory, start: number, length: number): void {
    if (!this.fits(id, length)) return;
    const value = this.reserve(id, length);
    // Values are a few bytes long, which a loop moves faster than a call does.
    for (let i = 0; i < length; i++) this.memory.bytes[value + i] = from.bytes[start + i] as number;
  }

  /**
   * Adds an element and returns the offset at which to write its value, before any other call.
   * For a skipped element that is the unused space after the block, so callers need no check.
   */
  reserve(id: number, length: number): number {
    if (!this.fits(id, length)) return this.at;
    const { bytes } = this.memory;
    if (this.twoByte) {
      bytes[this.at++] = id;
      bytes[this.at++] = length;
    } else {
      bytes[this.at++] = (id << 4) | (length - 1);
    }
    this.at += length;
    return this.at - length;
  }

  /** The offset after the padded block, or where it would have begun if it has no elements. */
  end(): number {
    const { start, memory } = this;
    if (this.at === start + BLOCK_HEADER) return start;
    while ((this.at - start) & 3) memory.bytes[this.at++] = 0;
    memory.view.setUint16(start, this.twoByte ? TWO_BYTE_PROFILE : ONE_BYTE_PROFILE);
    memory.view.setUint16(start + 2, (this.at - start - BLOCK_HEADER) >> 2);
    return this.at;
  }

  private fits(id: number, length: number): boolean {
    if (id < 1) return false;
    if (this.twoByte) return id <= 0xff && length <= 0xff;
    return id <= MAX_ONE_BYTE_ID && length >= 1 && length <= MAX_ONE_BYTE_LENGTH;
  }
}
