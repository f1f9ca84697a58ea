import type { ParsedPacket } from './parsed-packet.ts';

/** VP8 numbers its temporal layers in two bits. */
const TEMPORAL_LAYERS = 4;
const WINDOW_MS = 400;
/** A longer gap means that the stream had stopped, which says nothing of its rate while it runs. */
const MAX_GAP_MS = 2000;
const WEIGHT = 0.4;
/**
 * A key frame's bytes are averaged over this long. Each switch brings one, whose rate would otherwise undo the
 * switch.
 */
const KEY_FRAME_MS = 10_000;
/** The bytes that IP, UDP and SRTP add to a packet. */
const OVERHEAD = 40;

/** Measures a video stream's bitrate by temporal layer. The figures are kept while the stream is stopped. */
export class LayerRate {
  private readonly rates = new Float64Array(TEMPORAL_LAYERS);
  private readonly bytes = new Float64Array(TEMPORAL_LAYERS);
  private keyRate = 0;
  private measured = false;
  private since = Number.NEGATIVE_INFINITY;
  /**
   * This is never true for two frames in a row, so that a stream of nothing but key frames is measured like any
   * other.
   */
  private inKeyFrame = false;

  note({ packet, video, newFrame }: ParsedPacket): void {
    if (newFrame) {
      if (packet.arrival - this.since >= WINDOW_MS) this.roll(packet.arrival);
      this.inKeyFrame = video.key && !this.inKeyFrame;
    }
    const bytes = packet.end - packet.start + OVERHEAD;
    if (this.inKeyFrame) this.keyRate += (8000 * bytes) / KEY_FRAME_MS;
    else (this.bytes[video.temporal] as number) += bytes;
  }

  /** The rate in bit/s of each temporal layer together with those below it; empty until it has been measured. */
  get steps(): number[] {
    const top = this.rates.findLastIndex((rate) => rate >= 1);
    let sum = this.keyRate;
    return Array.from(this.rates.subarray(0, top + 1), (rate) => {
      sum += rate;
      return sum;
    });
  }

  private roll(now: number): void {
    const elapsed = now - this.since;
    if (elapsed <= MAX_GAP_MS) {
      for (let layer = 0; layer < TEMPORAL_LAYERS; layer++) {
        const error = (8000 * (this.bytes[layer] as number)) / elapsed - (this.rates[layer] as number);
        (this.rates[layer] as number) += this.measured ? WEIGHT * error : error;
      }
      this.keyRate *= 1 - elapsed / KEY_FRAME_MS;
      this.measured = true;
    }
    this.bytes.fill(0);
    this.since = now;
  }
}
