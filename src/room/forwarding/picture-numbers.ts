import { SequenceMap, UNMAPPED } from '../../leg/send/sequence-map.ts';
import { ABSENT } from '../../wire/payload/video-header.ts';
import type { Media } from './media.ts';

/** A wrapping counter in the payload, kept running across sources. The first source's values are left as they are. */
class RunningIndex {
  offset = 0;
  last: number | undefined;

  continueAt(value: number): void {
    this.offset = this.last === undefined ? 0 : this.last + 1 - value;
  }

  map(value: number, fresh: boolean): number {
    const mapped = (value + this.offset) & 0xff;
    if (fresh) this.last = mapped;
    return mapped;
  }
}

/** How far the numbers got in the packets that took a shortcut; a packet need not have them all. */
export class PicturesSeen {
  picture = Number.NEGATIVE_INFINITY;
  baseIndex = ABSENT;
  keyIndex = ABSENT;

  note({ video, picture }: Media): void {
    if (video.pictureIdAt !== ABSENT) this.picture = Math.max(this.picture, picture);
    if (video.baseIndexAt !== ABSENT) this.baseIndex = video.baseIndex;
    if (video.keyIndexAt !== ABSENT) this.keyIndex = video.keyIndex;
  }
}

/** Keeps VP8's and VP9's picture id, TL0PICIDX and KEYIDX continuous, as decoders take a jump for loss. */
export class PictureNumbers {
  private readonly pictures = new SequenceMap();
  private readonly base = new RunningIndex();
  private readonly key = new RunningIndex();

  /** Whether `rewrite` leaves every packet as it is. */
  get untouched(): boolean {
    return this.pictures.untouched && this.base.offset === 0 && this.key.offset === 0;
  }

  splice({ video }: Media): void {
    this.pictures.suspend();
    this.base.continueAt(video.baseIndex);
    this.key.continueAt(video.keyIndex);
  }

  skip({ video, picture }: Media): void {
    if (video.pictureIdAt !== ABSENT) this.pictures.skip(picture);
  }

  /** Goes on from packets that were sent `untouched`. */
  follow({ picture, baseIndex, keyIndex }: PicturesSeen): void {
    if (Number.isFinite(picture)) this.pictures.forward(picture);
    if (baseIndex !== ABSENT) this.base.map(baseIndex, true);
    if (keyIndex !== ABSENT) this.key.map(keyIndex, true);
  }

  /** Whether `rewrite` still knows what it made of the packet, and so would make the same again. */
  remembers({ video, picture }: Media): boolean {
    return video.pictureIdAt === ABSENT || this.pictures.lookUp(picture) !== UNMAPPED;
  }

  /** Rewrites the copy of the payload that lies at `start`. */
  rewrite({ video, picture, fresh }: Media, bytes: Uint8Array, start: number): void {
    if (video.pictureIdAt !== ABSENT) {
      const id = this.pictures.forward(picture);
      if (id !== UNMAPPED) video.writePictureId(bytes, start, id);
    }
    if (video.baseIndexAt !== ABSENT)
      bytes[start + video.baseIndexAt] = this.base.map(video.baseIndex, fresh);
    if (video.keyIndexAt !== ABSENT) {
      const at = start + video.keyIndexAt;
      bytes[at] = ((bytes[at] as number) & 0xe0) | (this.key.map(video.keyIndex, fresh) & 0x1f);
    }
  }
}
