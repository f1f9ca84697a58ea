import {
  appendFileSync,
  closeSync,
  ftruncateSync,
  mkdirSync,
  openSync,
  renameSync,
  writeSync,
} from 'node:fs';
import { join } from 'node:path';
import type { Batch } from '../../room/recording/batch.ts';
import type { FileOutput } from '../media-file.ts';
import { type Progress, RecordingWriter } from '../recording-writer.ts';
import { type Ending, folderOf, type ManifestLine, type PartHeader } from './folder.ts';

/** Recordings are private: only the server's user and group may read them. */
const FOLDER_MODE = 0o750;
const FILE_MODE = 0o640;

/**
 * Writes one part of a recording to the disk. Its calls block, on purpose: asynchronous ones would share
 * libuv's few threads with the state store, and a stalled disk would then hold up calls.
 */
export class PartWriter {
  private readonly folder: string;
  private readonly writer = new RecordingWriter((leg, startedAt) => this.createFile(leg, startedAt));
  private readonly openFiles = new Set<FileOutput>();
  private fileCount = 0;
  private bytes = 0;

  constructor(
    root: string,
    private readonly header: PartHeader,
  ) {
    this.folder = folderOf(root, header.id);
    mkdirSync(this.folder, { recursive: true, mode: FOLDER_MODE });
    this.note({ header });
  }

  /** `bytes` is how much the files grew. */
  write(batch: Batch): Progress & { bytes: number } {
    const before = this.bytes;
    const progress = this.writer.write(batch);
    for (const skipped of progress.skipped) this.note({ skipped });
    return { ...progress, bytes: this.bytes - before };
  }

  /** Completes the open files. Later batches start new ones. */
  finishFiles(): void {
    this.writer.finish();
  }

  /** A file that is still open is left as it is, which is playable. */
  close(ending: Ending): void {
    for (const file of this.openFiles) file.close();
    this.note({ ending });
  }

  private note(line: ManifestLine): void {
    const path = join(this.folder, `${this.header.part}.jsonl`);
    appendFileSync(path, `${JSON.stringify(line)}\n`, { mode: FILE_MODE });
  }

  private createFile(leg: string | undefined, startedAt: number): FileOutput {
    const stem = `${this.header.part}-${++this.fileCount}`;
    this.note({ file: { stem, leg, startedAt: new Date(startedAt).toISOString() } });
    let path = join(this.folder, `${stem}.webm`);
    const descriptor = openSync(path, 'wx', FILE_MODE);
    let size = 0;
    const file: FileOutput = {
      setFormat: (docType) => {
        const named = join(this.folder, `${stem}.${docType === 'webm' ? 'webm' : 'mkv'}`);
        if (named !== path) renameSync(path, named);
        path = named;
      },
      write: (bytes, position) => {
        try {
          for (let at = 0; at < bytes.length; )
            at += writeSync(descriptor, bytes, at, bytes.length - at, position + at);
        } catch (error) {
          // Half a cluster is cut off again, so that the file ends cleanly.
          ftruncateSync(descriptor, size);
          throw error;
        }
        const growth = Math.max(0, position + bytes.length - size);
        size += growth;
        this.bytes += growth;
      },
      close: () => {
        this.openFiles.delete(file);
        closeSync(descriptor);
      },
    };
    this.openFiles.add(file);
    return file;
  }
}
