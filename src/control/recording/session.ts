import { setTimeout as sleep } from 'node:timers/promises';
import type { MediaWorker } from '../../plane/media-worker.ts';
import { type Ending, newPartName, type PartHeader } from '../../recording/disk/folder.ts';
import { RecordingFailure, WriterCrash, type WriterThread } from '../../recording/disk/writer-thread.ts';
import type { Progress } from '../../recording/recording-writer.ts';
import { type Batch, MAX_BATCH_BYTES } from '../../room/recording/batch.ts';
import { ignoreGone } from '../service/records.ts';

/** How often the media worker is asked for a batch, in ms. */
const POLL = 200;
/** A recording fails if the writer thread crashes under it more often than this. */
const MAX_CRASHES = 3;

type WithoutTime<Each> = Each extends unknown ? Omit<Each, 'endedAt'> : never;
export type Outcome = WithoutTime<Ending>;

/**
 * Carries a recording from its room's media worker to the writer thread. It asks for a batch only
 * when the last is written, so a slow disk makes the worker's buffer grow and never makes the worker wait.
 */
export class RecordingSession {
  private outcome: Outcome | undefined;
  private readonly wake = new AbortController();

  constructor(
    public header: PartHeader,
    private readonly worker: MediaWorker,
    private readonly writer: WriterThread,
    private readonly onProgress: (progress: Progress & { bytes: number }) => void,
  ) {}

  /**
   * Has the worker start gathering packets. It does nothing while the worker, or the room on it, is missing.
   */
  async attach(): Promise<void> {
    const { room, part, legs } = this.header;
    await this.worker.call('startRecording', room, part, legs).catch(ignoreGone);
  }

  /** Attaches ahead of the worker's later calls, so that no packet is missed. `run` reports any failure. */
  attachAhead(): void {
    if (!this.outcome) this.attach().catch(() => {});
  }

  /**
   * Records until `end` is called or writing fails. Resolves once the files are complete, and never rejects.
   */
  async run(): Promise<Ending> {
    const outcome = await this.pumpThroughCrashes().catch((error: Error): Outcome => {
      this.detach();
      const reason = error instanceof RecordingFailure ? error.reason : 'error';
      return { state: 'failed', reason, detail: error.message };
    });
    const ending = { ...outcome, endedAt: new Date().toISOString() };
    // The files are complete without the manifest's last line, which a failed disk may never take.
    const closed = this.writer.call('close', this.header.part, ending).catch(() => {});
    if (outcome.reason !== 'disk-slow') await closed;
    return ending;
  }

  get isEnding(): boolean {
    return this.outcome !== undefined;
  }

  end(outcome: Outcome): void {
    this.outcome ??= outcome;
    this.wake.abort();
  }

  /** Has the worker stop gathering packets, and discards those that it holds. */
  detach(): void {
    this.worker.call('readRecording', this.header.part, [], true).catch(() => {});
  }

  /**
   * A new writer thread knows nothing of the open files, so after a crash the recording goes on in a new
   * part.
   */
  private async pumpThroughCrashes(): Promise<Outcome> {
    for (let crashes = 0; ; crashes++) {
      try {
        return await this.pump();
      } catch (error) {
        if (!(error instanceof WriterCrash) || crashes === MAX_CRASHES) throw error;
      }
      this.detach();
      this.header = { ...this.header, part: newPartName(), beganAt: new Date().toISOString() };
      this.attachAhead();
      await this.writer.call('open', this.header);
    }
  }

  private async pump(): Promise<Outcome> {
    const { part } = this.header;
    let keyFrames: number[] = [];
    for (;;) {
      await sleep(POLL, undefined, { signal: this.wake.signal }).catch(() => {});
      const { outcome } = this;
      const batch = await this.worker
        .call('readRecording', part, keyFrames, outcome !== undefined)
        .catch(ignoreGone);
      // There is no batch if the worker has crashed, or has yet to open the room.
      keyFrames = batch ? await this.write(batch) : [];
      if (!batch) await this.writer.call('finishFiles', part);
      if (outcome) return outcome;
      if (!batch) await this.attach();
    }
  }

  /** Returns the streams that need a key frame. */
  private async write(batch: Batch): Promise<number[]> {
    const progress = await this.writer.call('write', this.header.part, batch);
    this.onProgress(progress);
    if (batch.state === 'overflowed')
      throw new RecordingFailure(
        'disk-slow',
        `Writing fell ${MAX_BATCH_BYTES / 2 ** 20} MiB behind the call.`,
      );
    return progress.keyFrames;
  }
}
