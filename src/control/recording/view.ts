import type { StoredPart } from '../../recording/disk/library.ts';
import type { Recording } from './schemas.ts';

/** A part of a recording as one node sees it. `isRunning` says that this node is writing it. */
export type Part = StoredPart & { isRunning: boolean };

/**
 * A recording as the API shows it, from one or more parts. Nodes that share a folder each report every part.
 */
export function viewRecording(reported: readonly Part[]): Recording {
  const certainty = ({ isRunning, ending }: Part): number => (isRunning ? 2 : Number(ending !== undefined));
  const byName = new Map(
    [...reported].sort((a, b) => certainty(a) - certainty(b)).map((each) => [each.part, each]),
  );
  const parts = [...byName.values()].sort((a, b) => a.beganAt.localeCompare(b.beganAt));
  const { id, room, legs, createdAt, ending } = parts.at(-1) as Part;
  const files = parts
    .flatMap((part) => part.files)
    .sort((a, b) => a.startedAt.localeCompare(b.startedAt))
    .map(({ name, leg, startedAt, duration, bytes }) => ({
      leg,
      url: `/v1/recordings/${encodeURIComponent(id)}/files/${name}`,
      startedAt,
      duration: Math.round(duration) / 1000,
      bytes,
    }));
  const status = parts.some(({ isRunning }) => isRunning)
    ? ({ state: 'recording' } as const)
    : (ending ?? ({ state: 'interrupted' } as const));
  const skipped = parts.flatMap((part) => part.skipped ?? []);
  return { id, room, legs, ...status, createdAt, files, skipped: skipped.length > 0 ? skipped : undefined };
}
