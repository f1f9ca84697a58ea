import type { Format } from '../../leg/description.ts';
import { UNKNOWN_LEVEL } from '../../wire/payload/audio-level.ts';
import type { ParsedPacket } from '../forwarding/parsed-packet.ts';
import type { LevelListener, SourceStream } from '../forwarding/source-stream.ts';
import type { Track } from '../forwarding/track.ts';
import type { ModeContext } from '../mode.ts';
import type { Voice } from '../speakers.ts';
import { isMuted } from '../subscription.ts';
import { DECODED } from '../transcoding/metrics.ts';
import { LeadIn } from './lead-in.ts';
import { LevelMeter } from './level-meter.ts';
import { type Levels, Loudness } from './loudness.ts';
import type { Ranking, Subscriber } from './subscriber.ts';

/** Audio quieter than this many dB below overload never takes another source's place. */
const QUIETEST = 60;
/** The level assumed for packets that state none and are not decoded: above silence, and below speech. */
const ASSUMED_LEVEL = 45;
/** A source that found no place tries again after this many ms, or at once if it gets `LOUDER` dB louder. */
const RETRY_MS = 100;
const LOUDER = 6;
/** A source is quiet once it has stayed below `level`, and has won no place, for `ms`. */
const QUIET = { level: 40, ms: 500 };

/** What a source needs to know of the others. */
export interface AudioContest extends Ranking {
  /** Whether what a leg is sent depends on who speaks. Only then is it worth decoding audio for its level. */
  readonly needsLevels: boolean;
  /** Levels that a source must beat to take any place. */
  threshold(): Levels;
}

/** One audio track: how loud it is, and which subscribers have no place for it. */
export class AudioSource implements LevelListener {
  readonly loudness = new Loudness();
  readonly waiting = new Set<Subscriber>();
  private readonly meter: LevelMeter;
  private leadIn: LeadIn | undefined;
  private triedAt = 0;
  private triedPeak = 0;
  private activeAt = 0;

  constructor(
    private readonly room: ModeContext,
    private readonly contest: AudioContest,
    readonly track: Track,
    private readonly voice: Voice,
  ) {
    this.meter = new LevelMeter(room.meter.series(DECODED));
  }

  get isQuiet(): boolean {
    return this.room.timeline.now > this.activeAt + QUIET.ms;
  }

  /**
   * This runs before the packet is forwarded, so the first loud packet already goes to the places that it
   * wins.
   */
  onLevel(stated: number, source: SourceStream, media: ParsedPacket, format: Format): void {
    const { loudness, contest } = this;
    const { now } = this.room.timeline;
    const mustMeasure = stated === UNKNOWN_LEVEL && contest.needsLevels;
    // A late packet would disturb the decoder.
    if (mustMeasure && !media.fresh) return;
    const known = mustMeasure ? this.meter.measure(media.packet, format) : stated;
    if (known !== UNKNOWN_LEVEL) this.voice.hear(known);
    const level = known === UNKNOWN_LEVEL ? ASSUMED_LEVEL : known;
    loudness.hear(level, now);
    // Audio of unknown level may be speech.
    if (known < QUIET.level) this.activeAt = now;
    if (this.waiting.size === 0) return;
    if (!this.leadIn?.isOf(source)) this.leadIn = new LeadIn(source);
    this.leadIn.keep(media);
    if (level > QUIETEST || !media.fresh) return;
    if (now < this.triedAt + RETRY_MS && loudness.peak < this.triedPeak + LOUDER) return;
    if (!loudness.beats(contest.threshold())) return;
    this.triedAt = now;
    this.triedPeak = loudness.peak;
    for (const subscriber of this.waiting) {
      const route = subscriber.challenge(this.track, contest) && subscriber.routes.get(this.track);
      if (!route) continue;
      this.activeAt = now;
      this.leadIn.send(route, media);
    }
  }

  /** A source that waits must not be paused, or nothing would show that it has begun to speak. */
  vote(): void {
    const wanted = this.waiting.size > 0 && !isMuted(this.track.stream);
    for (const { pause } of this.track.present) pause.consensus.vote(this, wanted);
  }

  close(): void {
    this.meter.close();
  }
}
