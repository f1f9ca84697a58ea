import { counter } from '../base/meter.ts';
import { type Timer, tickAfter } from '../base/timeline.ts';
import type { Leg } from '../leg/leg.ts';
import type { ModeContext } from './mode.ts';

const CHANGES = counter('weir_speaker_changes_total', 'Changes of active speaker.');

/** Ticks fall on multiples of this, so that all of a worker's rooms share one wake-up. */
const SPEAKER_TICK = 150;
/** Anything quieter, in dB below overload, is background. */
const FLOOR = 55;
/** A challenger must lead by this many dB, for this many ticks running: longer than a cough. */
const MARGIN = 4;
const TICKS_TO_WIN = 3;
/** How much of a voice's strength outlasts a tick, which carries a speaker over the gaps between words. */
const MEMORY = 0.6;

/** One leg's loudness. */
export class Voice {
  /** dB above the floor: in the last tick, and smoothed. */
  loudness = 0;
  strength = 0;
  private sum = 0;
  private packets = 0;

  constructor(
    readonly leg: Leg,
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

/** Who is speaking in a room, and who spoke before. */
export class Speakers {
  active: Leg | undefined;
  /** Every leg: the latest speaker first, and then those who never spoke, as they joined. */
  recent: readonly Leg[] = [];
  private readonly voices = new Map<Leg, Voice>();
  private readonly timer: Timer;
  private challenger: Voice | undefined;
  private ticksAhead = 0;

  constructor(
    private readonly room: ModeContext,
    private readonly onChange: () => void,
  ) {
    this.timer = room.timeline.timer(() => this.tick());
  }

  /** The leg's voice, which is added if it is new. */
  voiceOf(leg: Leg): Voice {
    let voice = this.voices.get(leg);
    if (!voice) {
      voice = new Voice(leg, () => this.wake());
      this.voices.set(leg, voice);
      this.recent = [...this.recent, leg];
    }
    return voice;
  }

  remove(leg: Leg): void {
    this.voices.delete(leg);
    this.recent = this.recent.filter((other) => other !== leg);
    if (this.active === leg) this.active = undefined;
  }

  /** Takes the result of an election, here or on another relay. */
  adopt(leg: Leg): void {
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

  /** Only a leg's own relay is sure to hear it, so that one elects it. */
  private elect(leg: Leg): void {
    if (this.room.cascade.isStandIn(leg)) return;
    this.room.cascade.speakerElected(leg);
    this.room.meter.count(CHANGES);
    this.room.emit(leg, { type: 'speaker.changed' });
    this.adopt(leg);
  }
}
