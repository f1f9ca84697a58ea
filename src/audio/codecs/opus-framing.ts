import type { Memory } from '../../wire/datagram.ts';

/** Opus's RTP clock, whatever its bandwidth (RFC 7587 §4.1). */
export const OPUS_CLOCK_RATE = 48_000;
/** 120 ms, the most that a packet may hold (RFC 6716 §3.4, R5). */
export const MAX_OPUS_TICKS = 5760;
export const MAX_OPUS_FRAMES = 48;
export const MAX_OPUS_FRAME_BYTES = 1275;

const VBR = 0x80;
const PADDED = 0x40;

/** A frame's duration in ticks, by configuration number (RFC 6716 §3.1, table 2). */
function frameTicks(config: number): number {
  if (config >= 16) return 120 << (config & 3);
  if (config >= 12) return 480 << (config & 1);
  return (config & 3) === 3 ? 2880 : 480 << (config & 3);
}

/** A reusable view of the frames in one Opus packet (RFC 6716 §3.2). They lie end to end from `start`. */
export class OpusFrames {
  /** The TOC byte without its frame count code. Only frames that agree in it can share a packet. */
  toc = 0;
  count = 0;
  ticksEach = 0;
  start = 0;
  readonly lengths = new Uint16Array(MAX_OPUS_FRAMES);

  /** Whether no frame holds any audio, as under discontinuous transmission (§2.1.9). */
  get isEmpty(): boolean {
    for (let frame = 0; frame < this.count; frame++) if ((this.lengths[frame] as number) > 1) return false;
    return true;
  }

  /** Whether every frame's voice activity flags are clear. Only frames with a SILK layer have these flags. */
  isVoiceless({ view }: Memory): boolean {
    if (!this.hasSilk) return false;
    for (let frame = 0, at = this.start; frame < this.count; at += this.lengths[frame++] as number) {
      if (this.lengths[frame] !== 0 && view.getUint8(at) >> (8 - this.voiceFlags) !== 0) return false;
    }
    return true;
  }

  /** Whether the first frame holds a coarse copy of the frame before it (§2.1.7). */
  hasFec({ view }: Memory): boolean {
    return (
      this.hasSilk && this.lengths[0] !== 0 && ((view.getUint8(this.start) << this.voiceFlags) & 0x80) !== 0
    );
  }

  private get hasSilk(): boolean {
    return this.toc >> 3 < 16;
  }

  /** A SILK frame opens with a voice activity bit per 20 ms and then the FEC bit, all uncoded (§4.2.3). */
  private get voiceFlags(): number {
    return Math.ceil(this.ticksEach / 960);
  }

  /** Parses the packet in `memory[start, end)`. Returns false if it breaks one of the rules of §3.4. */
  read({ view }: Memory, start: number, end: number): boolean {
    if (end <= start) return false;
    let at = start;
    const toc = view.getUint8(at++);
    const code = toc & 3;
    // Codes 0 to 2 are short forms of code 3's frame count byte.
    let layout = code === 2 ? VBR | 2 : code + 1;
    if (code === 3) layout = at < end ? view.getUint8(at++) : 0;
    const count = layout & 0x3f;
    const ticksEach = frameTicks(toc >> 3);
    if (count === 0 || count * ticksEach > MAX_OPUS_TICKS) return false;

    for (let more = (layout & PADDED) !== 0; more; ) {
      if (at >= end) return false;
      const padding = view.getUint8(at++);
      more = padding === 255;
      end -= more ? 254 : padding;
    }

    const stated = layout & VBR ? count - 1 : 0;
    for (let frame = 0; frame < stated; frame++) {
      if (at >= end) return false;
      let length = view.getUint8(at++);
      if (length >= 252) {
        if (at >= end) return false;
        length += 4 * view.getUint8(at++);
      }
      this.lengths[frame] = length;
      end -= length;
    }

    const implied = (end - at) / (count - stated);
    if (implied < 0 || implied > MAX_OPUS_FRAME_BYTES || !Number.isInteger(implied)) return false;
    this.lengths.fill(implied, stated, count);
    this.toc = toc & ~3;
    this.count = count;
    this.ticksEach = ticksEach;
    this.start = at;
    return true;
  }
}

/** Writes the shortest framing for `count` frames, returning the offset at which they follow. */
export function writeOpusFraming(
  { view }: Memory,
  at: number,
  toc: number,
  lengths: Uint16Array,
  count: number,
): number {
  let varied = false;
  for (let frame = 1; frame < count; frame++) varied ||= lengths[frame] !== lengths[0];

  view.setUint8(at++, toc | (count > 2 ? 3 : varied ? 2 : count - 1));
  if (count > 2) view.setUint8(at++, (varied ? VBR : 0) | count);
  for (let frame = 0; varied && frame < count - 1; frame++) {
    const length = lengths[frame] as number;
    view.setUint8(at++, length < 252 ? length : 252 + (length & 3));
    if (length >= 252) view.setUint8(at++, (length - 252) >> 2);
  }
  return at;
}
