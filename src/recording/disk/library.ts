import { type FileHandle, open, readdir, readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { durationOf, HEADER_BYTES } from '../matroska/muxer.ts';
import {
  type Ending,
  type FileEntry,
  folderOf,
  MANIFEST,
  type ManifestLine,
  MEDIA_FILE,
  type PartHeader,
  RECORDING_FOLDER,
  type Skipped,
} from './folder.ts';

export interface StoredFile extends Omit<FileEntry, 'stem'> {
  name: string;
  /** In ms. */
  duration: number;
  bytes: number;
}

export interface StoredPart extends PartHeader {
  files: StoredFile[];
  /** Absent from what a node of an earlier release reports. */
  skipped?: Skipped[];
  /** Absent while the part is being written, and if its server was killed. */
  ending?: Ending;
}

interface Manifest {
  header: PartHeader;
  files: FileEntry[];
  skipped: Skipped[];
  ending?: Ending;
}

/**
 * Reads the recordings in a folder, whichever server wrote them. It does one thing at a time, so that a
 * stalled disk holds only one of libuv's threads.
 */
export class Library {
  /**
   * The header of one part of each recording, by folder name. It saves reading every manifest for each list.
   */
  private headers = new Map<string, PartHeader>();
  private lastTask: Promise<unknown> = Promise.resolve();

  constructor(private readonly root: string) {}

  /** The id and room of every recording. */
  index(): Promise<Pick<PartHeader, 'id' | 'room'>[]> {
    return this.inTurn(async () => {
      const headers = new Map<string, PartHeader>();
      for (const name of await namesIn(this.root)) {
        if (!RECORDING_FOLDER.test(name)) continue;
        const header = this.headers.get(name) ?? (await readManifests(join(this.root, name)))[0]?.header;
        if (header) headers.set(name, header);
      }
      this.headers = headers;
      return [...headers.values()];
    });
  }

  parts(id: string): Promise<StoredPart[]> {
    return this.inTurn(async () => {
      const folder = folderOf(this.root, id);
      const names = new Set(await namesIn(folder));
      const parts: StoredPart[] = [];
      for (const { header, files: entries, skipped, ending } of await readManifests(folder)) {
        const files: StoredFile[] = [];
        for (const { stem, ...entry } of entries) {
          const name = names.has(`${stem}.mkv`) ? `${stem}.mkv` : `${stem}.webm`;
          const size = await measure(await this.openFile(id, name));
          if (size && size.duration > 0) files.push({ name, ...entry, ...size });
        }
        parts.push({ ...header, files, skipped, ending });
      }
      return parts;
    });
  }

  /** Undefined if the recording has no such file here. */
  async openFile(id: string, name: string): Promise<FileHandle | undefined> {
    return MEDIA_FILE.test(name) ? open(join(folderOf(this.root, id), name)).catch(unlessMissing) : undefined;
  }

  delete(id: string): Promise<void> {
    return this.inTurn(() => {
      for (const [name, header] of this.headers) if (header.id === id) this.headers.delete(name);
      return rm(folderOf(this.root, id), { recursive: true, force: true });
    });
  }

  private inTurn<Result>(task: () => Promise<Result>): Promise<Result> {
    const result = this.lastTask.then(task);
    this.lastTask = result.catch(() => {});
    return result;
  }
}

async function readManifests(folder: string): Promise<Manifest[]> {
  const manifests: Manifest[] = [];
  for (const name of await namesIn(folder)) {
    const text = MANIFEST.test(name) && (await readFile(join(folder, name), 'utf8').catch(unlessMissing));
    const [first, ...lines] = text ? text.split('\n').flatMap(parseLine) : [];
    if (!first || !('header' in first)) continue;
    const files = lines.flatMap((line) => ('file' in line ? line.file : []));
    const skipped = lines.flatMap((line) => ('skipped' in line ? line.skipped : []));
    manifests.push({
      header: first.header,
      files,
      skipped,
      ending: lines.find((line) => 'ending' in line)?.ending,
    });
  }
  return manifests;
}

/** A line that a crash or a full disk cut short is left out. */
function parseLine(line: string): ManifestLine[] {
  try {
    return line.startsWith('{') ? [JSON.parse(line)] : [];
  } catch {
    return [];
  }
}

/** Closes the file. */
async function measure(
  file: FileHandle | undefined,
): Promise<{ duration: number; bytes: number } | undefined> {
  if (!file) return undefined;
  try {
    const { buffer } = await file.read(Buffer.alloc(HEADER_BYTES), 0, HEADER_BYTES, 0);
    return { duration: durationOf(buffer), bytes: (await file.stat()).size };
  } finally {
    await file.close();
  }
}

async function namesIn(folder: string): Promise<string[]> {
  return (await readdir(folder).catch(unlessMissing)) ?? [];
}

function unlessMissing(error: NodeJS.ErrnoException): undefined {
  if (error.code === 'ENOENT' || error.code === 'ENOTDIR') return undefined;
  throw error;
}
