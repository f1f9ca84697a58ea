import { counter } from '../base/meter.ts';
import { type Timer, tickAfter } from '../base/timeline.ts';
import type { LegState } from '../leg/state.ts';
import type { ModeContext } from './mode.ts';

const CHANGES = counter('weir_speaker_changes_total', 'Changes of active speaker.');

/** Levels are compared at multiples of this many ms, so that all of a worker's rooms share one wake-up. */
const SPEAKER_TICK = 150;
/** Audio quieter than this many dB below overload counts as background noise. */
const FLOOR = 55;
/**
 * To become the active speaker, a leg must be louder than the present one by `MARGIN` dB for `TICKS_TO_WIN`
 * ticks in a row, which is longer than a cough.
 */
const MARGIN = 4;
const TICKS_TO_WIN = 3;
/** The smoothing factor per tick. It keeps a speaker's strength up during the gaps between words. */
const MEMORY = 0.6;

/** The audio level of one leg. */
export class Voice {
  /** The level in dB above `FLOOR`: `loudness` over the last tick, and `strength` smoothed over several. */
  loudness = 0;
  strength = 0;
  /** The number of its latest turn as the active speaker, counted from 1. */
  turn = 0;
  private sum = 0;
  private packets = 0;

  constructor(
    readonly leg: LegState,
    private readonly wake: () => void,
  ) {}

  /** Takes a packet's level, in dB below overload (RFC 6464). */
  hear(level: number): void {
    this.packets++;
    if (level >= FLOOR) return;
    if (this.sum === 0) this.wake();
    this.sum += FLOOR - level;
  }

  tick(): void {
    this.loudness = this.sum / Math.max(1, this.packets);
    this.strength = MEMORY * this.strength + (1 - MEMORY) * this.loudness;
    this.sum = this.packets = 0;
  }
}

/** Detects a room's active speaker, and keeps its legs in the order in which they last spoke. */
export class Speakers {
  active: LegState | undefined;
  /** Every leg: the latest speaker first, and then those who never spoke, as they joined. */
  recent: readonly LegState[] = [];
  private readonly voices = new Map<LegState, Voice>();
  private readonly timer: Timer;
  private challenger: Voice | undefined;
  private ticksAhead = 0;
  private turns = 0;

  constructor(
    private readonly room: ModeContext,
    private readonly onChange: () => void,
  ) {
    this.timer = room.timeline.timer(() => this.tick());
  }

  /** Returns the leg's `Voice`, and creates it if the leg is new. */
  voiceOf(leg: LegState): Voice {
    let voice = this.voices.get(leg);
    if (!voice) {
      voice = new Voice(leg, () => this.wake());
      this.voices.set(leg, voice);
      this.recent = [...this.recent, leg];
    }
    return voice;
  }

  /** Higher for a leg that was the active speaker more recently, and 0 for one that never was. */
  turnOf(leg: LegState): number {
    return this.voices.get(leg)?.turn ?? 0;
  }

  remove(leg: LegState): void {
    this.voices.delete(leg);
    this.recent = this.recent.filter((other) => other !== leg);
    if (this.active === leg) this.active = undefined;
  }

  /** Makes the leg the active speaker, whether this relay or another one chose it. */
  adopt(leg: LegState): void {
    this.voiceOf(leg).turn = ++this.turns;
    this.active = leg;
    this.recent = [leg, ...this.recent.filter((other) => other !== leg)];
    this.onChange();
  }

  close(): void {
    this.timer.cancel();
  }

  private wake(): void {
    if (!this.timer.armed) this.timer.at(tickAfter(this.room.timeline.now, SPEAKER_TICK));
  }

  private tick(): void {
    let leader: Voice | undefined;
    for (const voice of this.voices.values()) {
      voice.tick();
      if (voice.strength > 1) this.wake();
      if (voice.loudness > MARGIN && voice.strength > (leader?.strength ?? 0)) leader = voice;
    }
    const incumbent = this.active && this.voices.get(this.active);
    if (incumbent && leader && leader.strength < incumbent.strength + MARGIN) leader = undefined;
    this.ticksAhead = leader === this.challenger ? this.ticksAhead + 1 : 1;
    this.challenger = leader;
    if (leader && this.ticksAhead >= TICKS_TO_WIN) this.elect(leader.leg);
  }

  /**
   * Chooses the leg as the active speaker, unless it is a remote leg. Only a leg's own relay is sure to
   * receive its audio.
   */
  private elect(leg: LegState): void {
    if (this.room.cascade.isRemote(leg)) return;
    this.room.cascade.speakerElected(leg);
    this.room.meter.count(CHANGES);
    this.room.emit(leg, { type: 'speaker.changed' });
    this.adopt(leg);
  }
}
