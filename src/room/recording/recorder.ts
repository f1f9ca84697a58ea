import type { Timeline } from '../../base/timeline.ts';
import type { Leg } from '../../leg/leg.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import { signalledLayer } from '../forwarding/track.ts';
import type { Mode } from '../mode.ts';
import type { StreamPause } from '../pause/stream-pause.ts';
import { isMuted } from '../subscription.ts';
import type { Batch } from './batch.ts';
import { MIX_GROUP, Recording } from './recording.ts';
import { RecordingTap } from './recording-tap.ts';

export interface RecorderContext {
  readonly timeline: Timeline;
  readonly mode: Pick<Mode, 'bestStreamsOf' | 'tapMix'>;
}

/**
 * Decides which of a room's streams go to which of its recordings. It runs on the primary relay, where the
 * legs of other relays are remote legs, so a recorded stream crosses its trunk like any that a receiver
 * wants.
 */
export class Recorder {
  /** Each recording, with the function that stops its copy of the mix, if it has one. */
  private readonly recordings = new Map<Recording, (() => void) | undefined>();
  private readonly taps = new Map<ReceiveStream, RecordingTap>();

  constructor(private readonly room: RecorderContext) {}

  start(legs: readonly string[] | undefined): Recording {
    const recording = new Recording(this.room.timeline, legs);
    this.recordings.set(recording, this.recordMix(recording));
    this.refresh();
    return recording;
  }

  /** Returns what was gathered. It also follows the changes in which simulcast streams are live. */
  read(recording: Recording): Batch {
    if (recording.log.overflowed) this.stop(recording);
    for (const tap of this.taps.values()) {
      if (tap.simulcast) this.update(tap);
      tap.catchUp(recording);
    }
    return recording.takeBatch();
  }

  stop(recording: Recording): void {
    recording.finished = true;
    this.recordings.get(recording)?.();
    this.recordings.delete(recording);
    this.refresh();
  }

  /**
   * Called when the mode takes a stream into use, when its consensus changes, and with undefined at its end.
   */
  pauseChanged(stream: ReceiveStream, pause: StreamPause | undefined): void {
    const known = this.taps.get(stream);
    if (known?.pause === pause) return;
    this.taps.delete(stream);
    known?.setRecordings([]);
    if (!pause) return;
    const tap = new RecordingTap(stream, pause, signalledLayer(stream) !== undefined);
    this.taps.set(stream, tap);
    this.update(tap);
  }

  legChanged(leg: Leg): void {
    for (const stream of leg.streams) {
      const tap = this.taps.get(stream);
      if (tap) this.update(tap);
    }
  }

  legClosed(leg: Leg): void {
    for (const recording of this.recordings.keys()) recording.legClosed(leg);
  }

  close(): void {
    for (const recording of this.recordings.keys()) this.stop(recording);
  }

  private refresh(): void {
    for (const tap of this.taps.values()) this.update(tap);
  }

  private update(tap: RecordingTap): void {
    const { stream } = tap;
    const including = [...this.recordings.keys()].filter((each) => each.includes(stream.leg));
    tap.setRecordings(including.length > 0 && !isMuted(stream) && this.isBest(tap) ? including : []);
  }

  /**
   * Whether the stream is its source's best live simulcast stream, or a better one that should be resumed.
   */
  private isBest({ stream, simulcast }: RecordingTap): boolean {
    return !simulcast || (this.room.mode.bestStreamsOf?.(stream)?.includes(stream) ?? true);
  }

  private recordMix(recording: Recording): (() => void) | undefined {
    let id: number | undefined;
    let sequence = 0;
    return this.room.mode.tapMix?.({
      hears: (leg) => recording.includes(leg),
      onPacket: (packet, format) => {
        id ??= recording.start({
          group: MIX_GROUP,
          leg: undefined,
          mid: '',
          ssrc: 0,
          kind: 'audio',
          format,
          simulcast: false,
        });
        packet.arrival = this.room.timeline.now;
        recording.log.add(id, packet, sequence++, packet.payloadStart);
      },
    });
  }
}
