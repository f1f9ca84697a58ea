import type { SentHistory } from '../../../leg/continuity/sent-history.ts';
import { extensionTable, type Mapping } from '../../../leg/mapping.ts';
import { sequenceDistance } from '../../../wire/numbers.ts';

/** The frames that a source's own numbers may jump ahead at a switch. Receivers take 2^15 for a step back. */
const MAX_JUMP = 2 ** 14;

/**
 * Keeps the dependency descriptor's frame numbers rising across sources, as a receiver discards a key frame
 * whose number is behind. Dropped frames leave gaps, because references are stated as differences.
 */
export class FrameNumbers {
  private spliced = false;

  /** The offset is kept in the SSRC's history, so that it outlasts a hold or a restart. */
  constructor(private readonly history: SentHistory) {}

  splice(): void {
    this.spliced = true;
  }

  map(frameNumber: number): number {
    const { history } = this;
    const last = history.lastFrameNumber;
    let mapped = (frameNumber + (history.frameOffset ?? 0)) & 0xffff;
    const jump = last === undefined ? 1 : sequenceDistance(mapped, last);
    const renumbers = this.spliced && (jump <= 0 || jump > MAX_JUMP);
    this.spliced = false;
    if (renumbers) {
      mapped = (mapped - jump + 1) & 0xffff;
      history.setFrameOffset((mapped - frameNumber) & 0xffff);
    }
    if (renumbers || jump > 0) history.lastFrameNumber = mapped;
    return mapped;
  }
}

const stripped = new WeakMap<Mapping, Mapping>();

/**
 * The same mapping, except that it leaves out the dependency descriptor, which the source sends under `id`.
 */
export function withoutDescriptor(mapping: Mapping, id: number): Mapping {
  if (!mapping.extensionIds[id]) return mapping;
  let result = stripped.get(mapping);
  if (!result) {
    const pairs = [...mapping.extensionIds.entries()].filter(([from, to]) => to !== 0 && from !== id);
    result = { ...mapping, extensionIds: extensionTable(pairs) };
    stripped.set(mapping, result);
  }
  return result;
}
