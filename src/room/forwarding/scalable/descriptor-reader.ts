import { isDeepStrictEqual } from 'node:util';
import type { ReceiveStream } from '../../../leg/receive/receive-stream.ts';
import { Memory, NOT_ECT } from '../../../wire/datagram.ts';
import { DependencyDescriptor, type DependencyStructure } from '../../../wire/dependency-descriptor.ts';
import { ExtensionReader, ExtensionWriter } from '../../../wire/extensions.ts';
import { sequenceDistance } from '../../../wire/numbers.ts';
import { TOP_LAYER, type VideoHeader } from '../../../wire/payload/video-header.ts';
import { RtpPacket } from '../../../wire/rtp.ts';

/** The longest value of a header extension (RFC 8285 §4.3). */
const MAX_VALUE_BYTES = 255;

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
  /** A bit for each decode target that the sender is sending. */
  activeTargets = 0;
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
    const isLatest = attached ? this.learn(attached, fresh) : fresh;
    if (isKnown && isLatest && descriptor.statesTargets) this.activeTargets = descriptor.activeTargets;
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
    video.startsFrame = this.isNeeded && descriptor.startsFrame;
    video.statesTargets = this.isNeeded && descriptor.statesTargets;
  }

  /** Those of the sender's active decode targets that lie within these layers. */
  targetsWithin(lowestSpatial: number, topSpatial: number, topTemporal: number): number {
    const targets = this.structure?.targets;
    let mask = 0;
    for (let index = 0; targets && index < targets.length; index++) {
      const target = targets[index] as (typeof targets)[0];
      const spatial = Math.min(target.spatial, TOP_LAYER);
      const isWithin = spatial >= lowestSpatial && spatial <= topSpatial;
      if (isWithin && Math.min(target.temporal, TOP_LAYER) <= topTemporal) mask |= 1 << index;
    }
    return mask & this.activeTargets;
  }

  /** A copy of the packet whose descriptor states these active targets, or the packet if there is no room. */
  withActiveTargets(packet: RtpPacket, mask: number): RtpPacket {
    const { id, structure } = this;
    if (!structure || !extensions.find(packet, id)) return packet;
    const own = packet.memory.bytes.subarray(extensions.start, extensions.start + extensions.length);
    const value = descriptor.withActiveTargets(own, structure, mask);
    return value && value.length <= MAX_VALUE_BYTES ? withExtension(packet, id, value) : packet;
  }

  /** Returns false if a later structure is known. */
  private learn(structure: DependencyStructure, fresh: boolean): boolean {
    const { frameNumber } = descriptor;
    if (this.structure && !fresh && sequenceDistance(frameNumber, this.structureFrame) <= 0) return false;
    if (!isDeepStrictEqual(structure, this.structure)) this.generation++;
    this.structure = structure;
    this.structureFrame = frameNumber;
    return true;
  }
}

/** One random byte in eight passes for the start of a VP9 key frame, so that must state its size as well. */
function showsKeyFrame({ key, idr, pixels }: VideoHeader, codec: string): boolean {
  return codec === 'vp9' ? pixels > 0 : key || idr;
}

/** A copy of the packet, with another value for one of its header extensions. */
function withExtension(packet: RtpPacket, id: number, value: Buffer): RtpPacket {
  const { memory: from, start, extensionStart, payloadStart, end } = packet;
  // In the two-byte form, the other extensions may take half as much again.
  const memory = new Memory(Buffer.alloc(2 * (end - start) + value.length));
  const writer = new ExtensionWriter();
  writer.begin(memory, memory.put(0, from, start, extensionStart - 4), true);
  for (extensions.open(packet); extensions.next(); )
    if (extensions.id !== id) writer.copy(extensions.id, from, extensions.start, extensions.length);
  writer.copy(id, new Memory(value), 0, value.length);
  const copy = new RtpPacket();
  const copyEnd = memory.put(writer.end(), from, payloadStart, end);
  copy.read({ memory, start: 0, end: copyEnd, ecn: NOT_ECT, arrival: packet.arrival });
  copy.marker = packet.marker;
  return copy;
}
