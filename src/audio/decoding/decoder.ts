import type { ExtendedSequence } from '../../wire/numbers.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import { LONGEST_CONCEALMENT } from '../dsp/concealer.ts';
import { levelOf, SILENT } from '../dsp/level.ts';
import { LONGEST_PERIOD } from '../dsp/pitch.ts';
import type { AudioFormat } from '../format.ts';
import { FRAME, type SampleRate } from '../pcm.ts';
import { type BufferedAudio, type Discard, JitterBuffer, TOLERANCE } from './jitter-buffer.ts';
import { Renderer } from './renderer.ts';
import { MAX_JITTER } from './sender-clock.ts';
import { SilenceGate } from './silence-gate.ts';

/** The delay beyond the jitter, in ms: a packet is decoded up to a frame before it plays, plus a margin. */
const HEADROOM = FRAME + 2;
/** A packet this many ms behind is dropped, because catching up by time-stretching would take too long. */
const MAX_LATENESS = MAX_JITTER + FRAME;
const STRETCH_INTERVAL = 60;
const CONCEALMENT_STEP = 10;

export interface DecoderOptions {
  /** The sample rate of the output frames. */
  rate: SampleRate;
  /** Packets known to be fainter than this, in -dBov, are not decoded. {@link SILENT} decodes all. */
  floor: number;
  /** Called for each packet that arrived but is not played. */
  discard(reason: Discard): void;
}

/**
 * Turns one source's packets, as the network delivers them, into a frame of samples for each tick
 * of the caller's clock. Its delay follows the jitter: freely in silence, and otherwise by adding
 * or removing a pitch period.
 */
export class Decoder {
  /**
   * The level of the latest frame, in -dBov. If it was not decoded, this is the level that the sender
   * stated.
   */
  level = SILENT;
  /** The RTP timestamp at which the latest frame begins; `NaN` before the first sound. */
  timestamp = Number.NaN;
  /** Packets decoded, and packets rebuilt from FEC. */
  decoded = 0;
  recovered = 0;
  /**
   * Milliseconds concealed for packets that were lost, late or undecodable. A sender's silence does not
   * count.
   */
  concealed = 0;

  private readonly buffer = new JitterBuffer();
  private readonly renderer: Renderer;
  private readonly gate: SilenceGate;
  /** The media time at which the audio in the renderer's queue ends. */
  private cursor = Number.NEGATIVE_INFINITY;
  /** The packet after the one last played. */
  private expected: ExtendedSequence = Number.NaN;
  /** Milliseconds concealed since the last packet was played. */
  private concealing = 0;
  /** How many ms are concealed at a time. */
  private step = CONCEALMENT_STEP;
  private statedLevel = SILENT;
  private nextStretch = 0;

  constructor(private readonly options: DecoderOptions) {
    this.renderer = new Renderer(options.rate);
    this.gate = new SilenceGate(options.floor);
  }

  /**
   * Takes every packet of the stream, including DTMF and comfort noise, whose numbers would otherwise look
   * lost. `level` is that of its RFC 6464 extension, if it has one.
   */
  push(packet: RtpPacket, sequence: ExtendedSequence, format: AudioFormat, level = -1): void {
    const discard = this.buffer.push(packet, sequence, format, level);
    if (discard) this.options.discard(discard);
  }

  /**
   * Fills `frame` for the tick that was due at `at`; ticks are exactly {@link FRAME} apart.
   * Returns false if the frame is silent. If `wanted` is false, packets are skipped and the audio fades out.
   */
  read(at: number, frame: Float32Array, wanted = true): boolean {
    const { renderer } = this;
    this.fill(at, wanted);
    const excess = this.due(at) - this.cursor;
    if ((excess < -TOLERANCE || excess > LONGEST_PERIOD) && at >= this.nextStretch) {
      this.nextStretch = at + STRETCH_INTERVAL;
      renderer.stretch(excess < 0);
      this.fill(at, wanted);
    }
    this.timestamp = this.buffer.clock.timestampAt(this.cursor - renderer.ready);
    const audible = renderer.take(frame);
    this.level = audible ? levelOf(frame) : this.statedLevel;
    return audible;
  }

  /** Frees the codecs' WebAssembly memory. */
  close(): void {
    this.renderer.close();
  }

  /** The media time at which the cursor would be with just enough delay. */
  private due(at: number): number {
    return at + this.renderer.ready - this.buffer.clock.slowest - HEADROOM;
  }

  private fill(at: number, wanted: boolean): void {
    const { buffer, renderer } = this;
    while (renderer.ready < FRAME) {
      const { head } = buffer;
      if (head && head.start < this.due(at) - MAX_LATENESS) {
        buffer.shift();
        this.options.discard('late');
      } else if (head && head.start <= this.cursor + TOLERANCE) {
        // A packet that arrives after its time was concealed is still played, which adds that much delay.
        this.play(head, wanted);
      } else if (renderer.isSounding && !buffer.has(this.expected) && this.concealing < LONGEST_CONCEALMENT) {
        this.repair(head);
      } else {
        this.rest(head, this.due(at));
      }
    }
  }

  private play(audio: BufferedAudio, wanted: boolean): void {
    const { renderer } = this;
    this.buffer.shift();
    if (audio.sequence !== this.expected && !this.buffer.has(this.expected))
      this.concealed += this.concealing;
    this.concealing = 0;
    // CELT fades with each concealment call, so Opus is concealed a whole packet at a time.
    this.step = audio.format.codec === 'opus' ? Math.min(audio.duration, FRAME) : CONCEALMENT_STEP;
    this.expected = audio.sequence + 1;
    this.cursor = audio.start + audio.duration;
    this.statedLevel = audio.level < 0 ? SILENT : audio.level;

    if (!wanted) {
      renderer.skip(audio.duration);
    } else if (!this.gate.admits(audio)) {
      // The last packet decoded was silent too, so the codec's state needs no reset.
      renderer.silence(audio.duration);
    } else if (renderer.decode(audio)) {
      this.decoded++;
      this.gate.heard(renderer.level, audio.duration);
    } else {
      renderer.conceal(audio.duration);
      this.concealed += audio.duration;
      this.options.discard('undecodable');
    }
  }

  /** Fills in for a missing packet, from the next packet's FEC if possible, or else by concealment. */
  private repair(head: BufferedAudio | undefined): void {
    const { renderer, buffer } = this;
    let gap = head ? head.start - this.cursor : this.step;
    if (head && head.redundancy > 0 && !buffer.has(head.sequence - 1)) {
      if (Math.abs(gap - head.redundancy) <= TOLERANCE && renderer.recover(head)) {
        this.recovered++;
        this.cursor = head.start;
        buffer.played = head.start;
        return;
      }
      if (gap > head.redundancy + TOLERANCE) gap -= head.redundancy;
    }
    const duration = Math.min(gap, this.step);
    renderer.conceal(duration);
    this.cursor += duration;
    this.concealing += duration;
  }

  /**
   * Plays silence until the next packet is due. Silence can have any length, so this also resets the delay.
   */
  private rest(head: BufferedAudio | undefined, due: number): void {
    const { renderer } = this;
    const duration = Math.min(FRAME - renderer.ready, head ? head.start - due : FRAME);
    if (duration > 0) renderer.silence(duration);
    this.cursor = duration > 0 ? due + duration : (head as BufferedAudio).start;
    this.statedLevel = SILENT;
  }
}
