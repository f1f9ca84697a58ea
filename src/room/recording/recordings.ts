import { Refusal } from '../../base/refusal.ts';
import type { Batch } from './batch.ts';
import type { Recorder } from './recorder.ts';
import type { Recording } from './recording.ts';

/** The recordings of one media worker. Each outlives its room until its last batch has been read. */
export class WorkerRecordings {
  private readonly byId = new Map<string, { recorder: Recorder; recording: Recording }>();

  /** Does nothing if the recording has started. */
  start(id: string, recorder: Recorder, legs: readonly string[] | undefined): void {
    if (!this.byId.has(id)) this.byId.set(id, { recorder, recording: recorder.start(legs) });
  }

  read(id: string, keyFrames: readonly number[], stop: boolean): Batch {
    const entry = this.byId.get(id);
    if (!entry) throw new Refusal('not-found', `there is no recording "${id}"`);
    const { recorder, recording } = entry;
    for (const stream of keyFrames) recording.requestKeyFrame(stream);
    if (stop) recorder.stop(recording);
    const batch = recorder.read(recording);
    if (batch.state !== 'running') this.byId.delete(id);
    return batch;
  }
}
