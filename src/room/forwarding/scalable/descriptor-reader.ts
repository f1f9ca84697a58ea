import { isDeepStrictEqual } from 'node:util';
import type { ReceiveStream } from '../../../leg/receive/receive-stream.ts';
import { DependencyDescriptor, type DependencyStructure } from '../../../wire/dependency-descriptor.ts';
import { ExtensionReader } from '../../../wire/extensions.ts';
import { sequenceDistance } from '../../../wire/numbers.ts';
import type { VideoHeader } from '../../../wire/payload/video-header.ts';
import type { RtpPacket } from '../../../wire/rtp.ts';

const extensions = new ExtensionReader();
const descriptor = new DependencyDescriptor();

/**
 * Follows one stream's dependency descriptors, and adds what they say to its packets' video headers. Readable
 * VP8 and VP9 state their own layers, so only their key frames' descriptors are read.
 */
export class DescriptorReader {
  /**
   * Whether the payload does not show the key frames that the descriptor does, as when it is encrypted end to
   * end. Weir then neither reads nor edits it.
   */
  opaque = false;
  /** Counts the changes of structure. After one, an earlier packet may not read as it did. */
  generation = 0;
  private structure: DependencyStructure | undefined;
  private structureFrame = 0;

  /** `onChange` is called when the stream turns out to be opaque. */
  constructor(
    private readonly stream: ReceiveStream,
    private readonly onChange: () => void,
  ) {}

  /** The extension's id in the stream's packets, or 0. */
  get id(): number {
    return this.stream.section.extensionIds.dependencyDescriptor;
  }

  /** Whether receivers need the descriptor to put the stream's frames together. */
  get isNeeded(): boolean {
    return this.id !== 0 && (this.opaque || this.stream.format.codec === 'av1');
  }

  /** Forgets what was learned, when the stream changes codec. */
  reset(): void {
    this.opaque = false;
    this.structure = undefined;
  }

  /**
   * Amends `video`, which holds what the payload says. `fresh` is false for a packet that is late or is being
   * read again.
   */
  read(video: VideoHeader, packet: RtpPacket, fresh: boolean): void {
    const { id } = this;
    if (id === 0 || !extensions.find(packet, id) || extensions.length < 3) return;
    const { start, length } = extensions;
    const { codec } = this.stream.format;
    const hasOwnLayers = codec === 'vp8' || codec === 'vp9';
    if (hasOwnLayers && !this.opaque && length === 3) return;

    const isKnown = descriptor.read(packet.memory.bytes, start, length, this.structure);
    const attached = isKnown ? descriptor.attached : undefined;
    const isKey = attached !== undefined && descriptor.startsFrame && !descriptor.hasReferences;
    if (attached) this.learn(attached, fresh);
    if (isKey && !this.opaque && !showsKeyFrame(video, codec)) {
      this.opaque = true;
      this.onChange();
    }
    if (hasOwnLayers && !this.opaque) return;

    if (this.isNeeded) {
      video.clear();
      video.key = isKey;
      video.frameNumberAt = start + 1 - packet.start;
      video.scalable = true;
    }
    if (isKey) video.pixels ||= attached.pixels;
    if (!isKnown) return;
    video.setLayer(descriptor.spatial, descriptor.temporal);
    video.switchesUp = descriptor.switchesUp;
    video.endsFrame = descriptor.endsFrame;
    video.standsAlone = descriptor.standsAlone;
  }

  private learn(structure: DependencyStructure, fresh: boolean): void {
    const { frameNumber } = descriptor;
    if (this.structure && !fresh && sequenceDistance(frameNumber, this.structureFrame) <= 0) return;
    if (!isDeepStrictEqual(structure, this.structure)) this.generation++;
    this.structure = structure;
    this.structureFrame = frameNumber;
  }
}

/** One random byte in eight passes for the start of a VP9 key frame, so that must state its size as well. */
function showsKeyFrame({ key, idr, pixels }: VideoHeader, codec: string): boolean {
  return codec === 'vp9' ? pixels > 0 : key || idr;
}
