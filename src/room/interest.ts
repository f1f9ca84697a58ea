import { gauge } from '../base/meter.ts';
import type { Format } from '../leg/description.ts';
import type { ExtendedSequence, Ssrc } from '../wire/numbers.ts';
import type { Audience } from './audience.ts';
import type { ModeContext } from './mode.ts';
import { type GatedRoute, PauseGate } from './pause/gate.ts';

const PAUSED = gauge('weir_paused_routes', 'Routes that send nothing because they are paused or muted.');

export interface InterestedRoute {
  readonly ssrc: Ssrc;
  /** The leg's format for what the route sends. */
  readonly format: Format;
  readonly lastSequence: ExtendedSequence;
  /** `wanted` or `gate.open` may have changed; `wasOpen` is what the latter was. */
  onInterestChange(wasOpen: boolean): void;
}

/** Whether a leg wants one route: its pause gate, with the events and metrics that follow from it. */
export class Interest implements GatedRoute {
  readonly gate: PauseGate;
  private open = true;

  constructor(
    private readonly room: ModeContext,
    private readonly audience: Audience,
    private readonly route: InterestedRoute,
  ) {
    const { continuity } = audience.session;
    this.gate = new PauseGate(audience, this, (paused) => continuity.setPaused(this.ssrc, paused));
    audience.interests.add(this);
    if (!continuity.isPaused(route.ssrc)) return;
    this.gate.startPaused();
    this.open = false;
    room.meter.series(PAUSED).value++;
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
    return this.gate.wanted && !this.audience.departed;
  }

  onGateChange(): void {
    const wasOpen = this.open;
    this.open = this.gate.open;
    if (this.open !== wasOpen) {
      this.room.meter.series(PAUSED).value += this.open ? -1 : 1;
      this.room.emit(this.audience.session.leg, {
        type: this.open ? 'route.resumed' : 'route.paused',
        ssrc: this.ssrc,
      });
    }
    this.route.onInterestChange(wasOpen);
  }

  close(): void {
    this.audience.interests.delete(this);
    this.gate.close();
    this.audience.session.continuity.setPaused(this.ssrc, false);
    if (!this.open) this.room.meter.series(PAUSED).value--;
  }
}
