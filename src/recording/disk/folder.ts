// The layout of the recordings folder:
//
//   <hash of the recording's id>/<part>.jsonl     the part's manifest
//   <hash of the recording's id>/<part>-1.webm    its files, which end in .mkv unless their codecs are WebM's
//
// A part is what one server process wrote of a recording, and its name is random. So no path holds a user's
// text, and the nodes of a cluster can share one folder without locks.
import { createHash, randomBytes } from 'node:crypto';
import { join } from 'node:path';

export const RECORDING_FOLDER = /^[0-9a-f]{32}$/;
export const MANIFEST = /^([0-9a-f]{16})\.jsonl$/;
export const MEDIA_FILE = /^[0-9a-f]{16}-\d+\.(webm|mkv)$/;

/** The first line of a manifest. */
export interface PartHeader {
  part: string;
  id: string;
  room: string;
  legs?: string[];
  createdAt: string;
  /** When this part began. */
  beganAt: string;
}

export interface FileEntry {
  /** The file's name, without its extension. */
  stem: string;
  /** Absent for the mix. */
  leg?: string;
  startedAt: string;
}

/** A stream that is left out of a recording, wholly or for a long time. */
export interface Skipped {
  /** Absent for the mix. */
  leg?: string;
  codec: string;
  reason: 'unsupported-codec' | 'too-many-files' | 'undecodable';
}

export type FailureReason = 'disk-full' | 'disk-slow' | 'error';

export type Ending = { endedAt: string } & (
  | { state: 'stopped'; reason: 'requested' | 'room-closed' }
  | { state: 'interrupted'; reason: 'shutdown' | 'moved' }
  | { state: 'failed'; reason: FailureReason; detail: string }
);

/** A manifest is only appended to, one JSON value a line, so that a crash can damage only its last line. */
export type ManifestLine =
  { header: PartHeader } | { file: FileEntry } | { skipped: Skipped } | { ending: Ending };

export function folderOf(root: string, id: string): string {
  return join(root, createHash('sha256').update(id).digest('hex').slice(0, 32));
}

export function newPartName(): string {
  return randomBytes(8).toString('hex');
}
