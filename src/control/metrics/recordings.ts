import { Counter, Gauge, Registry } from 'prom-client';
import type { Service } from '../service/service.ts';

export function recordingRegistry({ recordings: { sessions } }: Service): Registry {
  const registry = new Registry();
  const registers = [registry];
  const counter = (name: string, help: string, ...labelNames: string[]): Counter =>
    new Counter({ name, help, labelNames, registers });

  const { bytes, droppedFrames, failures } = sessions.counts;
  new Gauge({ name: 'weir_recordings', help: 'Recordings being written.', registers }).set(
    sessions.headers.length,
  );
  counter('weir_recording_bytes_total', 'Bytes written to recordings.').inc(bytes);
  counter(
    'weir_recording_dropped_frames_total',
    'Video frames left out of recordings, because they were incomplete or came before a key frame.',
  ).inc(droppedFrames);
  const failed = counter('weir_recording_failures_total', 'Recordings that a failure ended.', 'reason');
  for (const [reason, count] of Object.entries(failures)) failed.inc({ reason }, count);
  return registry;
}
