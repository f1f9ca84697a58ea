import type { BufferedAudio } from './jitter-buffer.ts';

/** A source is decoded until it has been quiet for this many ms, so that the ends of words are not cut. */
const HANGOVER = 200;
/**
 * Opus's voice detector takes steady music for noise, so one "voiceless" packet is decoded every so many ms.
 */
const CHECK_INTERVAL = 1000;

/** Decides which packets of a quiet source can be left undecoded, to save CPU. */
export class SilenceGate {
  private quietFor = 0;
  private uncheckedFor = 0;

  /** `floor` is in -dBov. Anything fainter counts as silence. */
  constructor(private readonly floor: number) {}

  /**
   * Returns false for a packet that is known to be silent, from its audio level or else from Opus's voice
   * flags.
   */
  admits(audio: BufferedAudio): boolean {
    if (this.quietFor < HANGOVER) return true;
    if (audio.level >= 0) return audio.level <= this.floor;
    this.uncheckedFor += audio.duration;
    return !audio.voiceless || this.uncheckedFor >= CHECK_INTERVAL;
  }

  /** Records the level of a packet that was decoded. */
  heard(level: number, duration: number): void {
    this.quietFor = level > this.floor ? this.quietFor + duration : 0;
    this.uncheckedFor = 0;
  }
}
