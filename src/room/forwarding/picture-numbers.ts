import type { VideoCounters } from '../../leg/continuity/video-counters.ts';
import { SequenceMap, UNMAPPED } from '../../leg/send/sequence-map.ts';
import { ABSENT } from '../../wire/payload/video-header.ts';
import type { ParsedPacket } from './parsed-packet.ts';
import { RunningIndex } from './running-index.ts';

/** Keeps VP8's and VP9's picture id, TL0PICIDX and KEYIDX continuous, as decoders take a jump for loss. */
export class PictureNumbers {
  private readonly pictures: SequenceMap;
  private readonly base: RunningIndex;
  private readonly key: RunningIndex;

  constructor(private readonly counters: VideoCounters) {
    this.pictures = new SequenceMap(counters.picture.last);
    this.base = new RunningIndex(counters.base);
    this.key = new RunningIndex(counters.key);
  }

  splice(): void {
    this.pictures.suspend();
    this.base.splice();
    this.key.splice();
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
      if (id !== UNMAPPED && fresh) this.counters.picture.note(id);
    }
    if (video.baseIndexAt !== ABSENT) {
      // A VP8 receiver takes any TL0PICIDX at a key frame. A VP9 receiver may still have that one on record.
      this.counters.base.isReserved = video.scalable;
      bytes[start + video.baseIndexAt] = this.base.map(video.baseIndex, fresh);
    }
    if (video.keyIndexAt !== ABSENT) {
      const at = start + video.keyIndexAt;
      bytes[at] = ((bytes[at] as number) & 0xe0) | this.key.map(video.keyIndex, fresh);
    }
  }
}
