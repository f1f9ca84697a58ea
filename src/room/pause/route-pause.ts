import { gauge } from '../../base/meter.ts';
import type { Format } from '../../leg/description.ts';
import type { ExtendedSequence, Ssrc } from '../../wire/numbers.ts';
import type { ModeContext } from '../mode.ts';
import { type GatedRoute, PauseGate } from './gate.ts';
import type { PauseSession } from './pause-session.ts';

const PAUSED = gauge('weir_paused_routes', 'Routes that send nothing because they are paused or muted.');

export interface PausableRoute {
  readonly ssrc: Ssrc;
  /** The leg's format for what the route sends. */
  readonly format: Format;
  readonly lastSequence: ExtendedSequence;
  /** Called when `wanted` or `gate.open` may have changed. `wasOpen` is the previous value of `gate.open`. */
  onPauseChange(wasOpen: boolean): void;
}

/** Connects one route's `PauseGate` to the room's events and metrics. */
export class RoutePause implements GatedRoute {
  readonly gate: PauseGate;
  private open: boolean;

  constructor(
    private readonly room: ModeContext,
    private readonly pauseSession: PauseSession,
    private readonly route: PausableRoute,
  ) {
    this.gate = new PauseGate(pauseSession, this, pauseSession.session.continuity.sent(route.ssrc));
    pauseSession.routes.add(this);
    this.open = this.gate.open;
    if (!this.open) this.countPaused(1);
  }

  get ssrc(): Ssrc {
    return this.route.ssrc;
  }

  get format(): Format {
    return this.route.format;
  }

  get lastSequence(): ExtendedSequence {
    return this.route.lastSequence;
  }

  /** The route's vote in its stream's consensus. */
  get wanted(): boolean {
    return this.gate.wanted && !this.pauseSession.departed;
  }

  onGateChange(): void {
    const wasOpen = this.open;
    this.open = this.gate.open;
    if (this.open !== wasOpen) {
      this.countPaused(this.open ? -1 : 1);
      this.room.emit(this.pauseSession.session.leg, {
        type: this.open ? 'route.resumed' : 'route.paused',
        ssrc: this.ssrc,
      });
    }
    this.route.onPauseChange(wasOpen);
  }

  close(): void {
    this.pauseSession.routes.delete(this);
    this.gate.close();
    if (!this.open) this.countPaused(-1);
  }

  private countPaused(change: number): void {
    this.room.meter.series(PAUSED).value += change;
    this.pauseSession.session.pausedRoutes += change;
  }
}
