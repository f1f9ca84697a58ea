/** The offset given for a field that the payload does not have. */
export const ABSENT = -1;
/** The highest spatial or temporal layer that Weir tells apart. Any above it count as this one. */
export const TOP_LAYER = 3;

/**
 * What a video payload's header says about its frame. One instance is reused for every packet. The fields
 * that end in `At` are offsets from the start of the payload.
 */
export class VideoHeader {
  /**
   * Whether a decoder can start at this packet. H.264's and H.265's readers set it at the first parameter
   * set, which is right only if the picture that follows needs no earlier one.
   */
  key = false;
  /**
   * Whether the packet starts an H.264 or H.265 IDR picture. A decoder also needs the parameter sets to start
   * there.
   */
  idr = false;
  /** Whether the packet holds any part of an H.264 or H.265 picture, and whether of an IDR picture. */
  hasSlice = false;
  hasIdrSlice = false;
  /** Whether it says that a decoder which starts at this picture will recover, as with intra refresh. */
  hasRecoveryPoint = false;
  /** Whether the packet holds a whole H.264 or H.265 parameter set. */
  hasParameterSet = false;
  /** The picture's width times its height if this packet states them, and otherwise 0. */
  pixels = 0;
  /**
   * Whether VP9's layer indices or a dependency descriptor describe the frame. Both state references as
   * differences between frames' numbers, so the gap that a dropped frame leaves must stay.
   */
  scalable = false;
  spatial = 0;
  temporal = 0;
  /** Whether a scalable frame ends with this packet. A picture has one frame for each spatial layer. */
  endsFrame = false;
  /** Whether the temporal layers above a scalable frame's can be joined at it. */
  switchesUp = false;
  /** Whether no higher spatial layer depends on a scalable frame, as between key frames in `L3T3_KEY`. */
  standsAlone = false;
  /** Whether a VP9 packet starts a predicted frame, and its descriptor denies that. */
  lacksPredictedBit = false;
  /** Whether a VP8 frame depends on the base layer alone. */
  layerSync = false;
  pictureId = 0;
  /** The width of the picture id on the wire: 7 or 15 bits. */
  pictureIdBits = 0;
  pictureIdAt = ABSENT;
  /** TL0PICIDX, which counts the frames of the base temporal layer. */
  baseIndex = 0;
  baseIndexAt = ABSENT;
  /** VP8's KEYIDX, which counts key frames. It is the low five bits of the byte at `keyIndexAt`. */
  keyIndex = 0;
  keyIndexAt = ABSENT;
  /**
   * Where the frame number lies in a dependency descriptor that receivers need, from the start of the packet.
   */
  frameNumberAt = ABSENT;
  /** Whether such a descriptor starts its frame, and whether it says which decode targets are active. */
  startsFrame = false;
  statesTargets = false;

  clear(): void {
    this.key = this.idr = this.hasParameterSet = this.layerSync = this.lacksPredictedBit = false;
    this.hasSlice = this.hasIdrSlice = this.hasRecoveryPoint = false;
    this.scalable = this.endsFrame = this.switchesUp = this.standsAlone = false;
    this.startsFrame = this.statesTargets = false;
    this.pixels = this.spatial = this.temporal = 0;
    this.pictureIdAt = this.baseIndexAt = this.keyIndexAt = this.frameNumberAt = ABSENT;
  }

  setLayer(spatial: number, temporal: number): void {
    this.scalable = true;
    this.spatial = Math.min(spatial, TOP_LAYER);
    this.temporal = Math.min(temporal, TOP_LAYER);
  }

  /** Reads the picture id at `at`, which VP8 and VP9 write alike. Returns the offset after it. */
  readPictureId(bytes: Uint8Array, start: number, at: number): number {
    const first = bytes[at] as number;
    this.pictureIdAt = at - start;
    this.pictureIdBits = first & 0x80 ? 15 : 7;
    this.pictureId = first & 0x80 ? ((first & 0x7f) << 8) | (bytes[at + 1] as number) : first;
    return at + (first & 0x80 ? 2 : 1);
  }

  /** The picture id with its wraps counted, given that of a picture close to it. */
  extendPictureId(near: number): number {
    const unused = 32 - this.pictureIdBits;
    return near + (((this.pictureId - near) << unused) >> unused);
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

/**
 * Fills a cleared header from the payload `bytes[start, end)`, which must not be empty. A truncated payload
 * leaves the header clear.
 */
export type VideoReader = (header: VideoHeader, bytes: Uint8Array, start: number, end: number) => void;
