/** A field that the payload does not have. */
export const ABSENT = -1;

/** What a video payload says about its frame. Reused for every packet. Offsets are from the payload's start. */
export class VideoHeader {
  /** Whether a decoder can start at this packet. */
  key = false;
  /** H.264: the packet starts an IDR picture, which is of use only to a decoder that has its parameter sets. */
  idr = false;
  /** The picture's width times its height, where a key frame tells them; otherwise 0. */
  pixels = 0;
  /** The VP8 temporal layer. */
  temporal = 0;
  /** Whether the frame depends on the base layer alone. */
  layerSync = false;
  pictureId = 0;
  /** 7 or 15. */
  pictureIdBits = 0;
  pictureIdAt = ABSENT;
  baseIndex = 0;
  /** TL0PICIDX. */
  baseIndexAt = ABSENT;
  keyIndex = 0;
  /** KEYIDX, in the low five bits. */
  keyIndexAt = ABSENT;

  clear(): void {
    this.key = this.idr = this.layerSync = false;
    this.pixels = this.temporal = 0;
    this.pictureIdAt = this.baseIndexAt = this.keyIndexAt = ABSENT;
  }

  /** Reads the picture id at `at`, which VP8 and VP9 write alike. Returns the offset after it. */
  readPictureId(bytes: Uint8Array, start: number, at: number): number {
    const first = bytes[at] as number;
    this.pictureIdAt = at - start;
    this.pictureIdBits = first & 0x80 ? 15 : 7;
    this.pictureId = first & 0x80 ? ((first & 0x7f) << 8) | (bytes[at + 1] as number) : first;
    return at + (first & 0x80 ? 2 : 1);
  }

  /** Replaces the picture id in a copy of the payload, keeping its width. */
  writePictureId(bytes: Uint8Array, start: number, id: number): void {
    const at = start + this.pictureIdAt;
    if (this.pictureIdBits === 7) {
      bytes[at] = id & 0x7f;
    } else {
      bytes[at] = 0x80 | ((id >> 8) & 0x7f);
      bytes[at + 1] = id & 0xff;
    }
  }
}

/** Fills a cleared header from the payload `bytes[start, end)`, which is not empty. One that is cut short tells nothing. */
export type VideoReader = (header: VideoHeader, bytes: Uint8Array, start: number, end: number) => void;
