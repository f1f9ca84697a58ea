import { SequenceMap, UNMAPPED } from '../../leg/send/sequence-map.ts';
import { ABSENT } from '../../wire/payload/video-header.ts';
import type { ParsedPacket } from './parsed-packet.ts';

/**
 * A wrapping counter in the payload, kept running across sources. The first source's values are left as they
 * are.
 */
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

/** Keeps VP8's and VP9's picture id, TL0PICIDX and KEYIDX continuous, as decoders take a jump for loss. */
export class PictureNumbers {
  private readonly pictures = new SequenceMap();
  private readonly base = new RunningIndex();
  private readonly key = new RunningIndex();

  splice({ video }: ParsedPacket): void {
    this.pictures.suspend();
    this.base.continueAt(video.baseIndex);
    this.key.continueAt(video.keyIndex);
  }

  skip({ video, picture }: ParsedPacket): void {
    if (video.pictureIdAt !== ABSENT && !video.scalable) this.pictures.skip(picture);
  }

  /** Whether `rewrite` still knows what it made of the packet, and so would make the same again. */
  remembers({ video, picture }: ParsedPacket): boolean {
    return video.pictureIdAt === ABSENT || this.pictures.lookUp(picture) !== UNMAPPED;
  }

  /** Rewrites the payload descriptor of the copy whose payload lies at `start`. */
  rewrite({ video, picture, fresh }: ParsedPacket, bytes: Uint8Array, start: number): void {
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
