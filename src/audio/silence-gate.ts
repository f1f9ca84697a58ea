import type { BufferedAudio } from './jitter-buffer.ts';

/** In milliseconds. A source is decoded until it has been quiet this long, so that words keep their ends. */
const HANGOVER = 200;
/** A voice detector takes steady music for noise, so its word is checked this often, for one packet. */
const CHECK_INTERVAL = 1000;

/** Tells which packets of a quiet source are not worth decoding. */
export class SilenceGate {
  private quietFor = 0;
  private uncheckedFor = 0;

  /** `floor` is in -dBov. Anything fainter counts as silence. */
  constructor(private readonly floor: number) {}

  /** False for a packet that is known to be silent: by its stated level, or else by its encoder's word. */
  admits(audio: BufferedAudio): boolean {
    if (this.quietFor < HANGOVER) return true;
    if (audio.level >= 0) return audio.level <= this.floor;
    this.uncheckedFor += audio.duration;
    return !audio.voiceless || this.uncheckedFor >= CHECK_INTERVAL;
  }

  /** Notes the level of what was decoded. */
  heard(level: number, duration: number): void {
    this.quietFor = level > this.floor ? this.quietFor + duration : 0;
    this.uncheckedFor = 0;
  }
}
