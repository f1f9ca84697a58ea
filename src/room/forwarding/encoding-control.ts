import type { Timer } from '../../base/timeline.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { ModeContext } from '../mode.ts';
import { INACTIVE } from './metrics.ts';

/**
 * Restarting costs a key frame and a wait, so an encoding is stopped only after this long without viewers.
 */
const LINGER_MS = 3000;
/** A sender that goes on this long after being told to stop is not listening. */
const DEAF_MS = 5000;

/**
 * Stops and restarts video whose sender cannot be paused by RTCP, with an `encoding.changed` event for the
 * application to act on.
 */
export class EncodingControl {
  active = true;
  private changedAt = 0;
  private readonly timer: Timer;

  constructor(
    private readonly room: ModeContext,
    private readonly stream: ReceiveStream,
  ) {
    this.timer = room.timeline.timer(() => this.set(false));
  }

  setWanted(wanted: boolean): void {
    if (wanted) {
      this.timer.cancel();
      this.set(true);
    } else if (this.active && !this.timer.armed) {
      this.timer.after(LINGER_MS);
    }
  }

  /**
   * Is called when media arrives while the encoding is inactive. A sender that ignores the event times out
   * like any other.
   */
  noteMedia(arrival: number): void {
    if (arrival - this.changedAt > DEAF_MS) this.stream.dormant = false;
  }

  /** Reactivates the encoding, since nothing could ask for it once this object is gone. */
  close(): void {
    this.setWanted(true);
  }

  private set(active: boolean): void {
    if (active === this.active) return;
    const { room, stream } = this;
    const { leg } = stream.session;
    this.active = active;
    this.changedAt = room.timeline.now;
    if (stream.dormant) stream.member.see(room.timeline.now);
    stream.dormant = !active;
    stream.history.setStopped(active ? undefined : { mid: stream.section.mid, rid: stream.rid });
    room.meter.series(INACTIVE).value += active ? -1 : 1;
    if (room.legs.get(leg.id) !== leg) return;
    room.emit(leg, { type: 'encoding.changed', mid: stream.section.mid, rid: stream.rid, active });
  }
}
