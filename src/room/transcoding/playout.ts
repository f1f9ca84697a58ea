import { Decoder } from '../../audio/decoding/decoder.ts';
import type { Discard } from '../../audio/decoding/jitter-buffer.ts';
import { DtmfReader } from '../../audio/dtmf.ts';
import { frameLength } from '../../audio/pcm.ts';
import type { Series } from '../../base/meter.ts';
import { TokenBucket } from '../../base/token-bucket.ts';
import type { Format } from '../../leg/description.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { Arrival } from '../../leg/receive/reception.ts';
import { audioLevelOf, UNKNOWN_LEVEL } from '../../wire/payload/audio-level.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import type { ModeContext } from '../mode.ts';
import type { PlayoutStats } from '../stats.ts';
import { RATE } from './frame-clock.ts';
import { CONCEALED, DECODED, DIGITS, DROP } from './metrics.ts';

const DROP_FOR = {
  early: DROP['playout-early'],
  late: DROP['playout-late'],
  duplicate: DROP['playout-duplicate'],
  undecodable: DROP.undecodable,
};

/**
 * Twice the rate of the fastest dialling. A limit is needed because one packet can hold hundreds of events.
 */
const MAX_DIGITS_PER_SECOND = 25;

/**
 * Decodes a received audio stream, for mixing or transcoding. It takes packets, and yields PCM frames and
 * DTMF digits.
 */
export class Playout {
  /** The frame that `read` last filled. */
  readonly frame = new Float32Array(frameLength(RATE));
  readonly decoder: Decoder;
  /** Whether the packets carry an audio level (RFC 6464), so that loudness is known without decoding. */
  statesLevel = false;
  private readonly discards: Record<Discard, number>;
  private readonly digits: DtmfReader;
  private readonly decoded: Series;
  private readonly concealed: Series;
  private readonly digitRate: TokenBucket;

  /** Packets known to be fainter than `floor`, in -dBov, are not decoded. */
  constructor(
    private readonly room: ModeContext,
    private readonly stream: ReceiveStream,
    floor: number,
    private readonly onDigit?: (digit: string, duration: number) => void,
  ) {
    // An earlier playout of this stream may have reported discards in RTCP, and those counts must not fall.
    this.discards = { early: 0, late: 0, duplicate: 0, undecodable: 0, ...stream.discards };
    stream.discards = this.discards;
    this.decoder = new Decoder({ rate: RATE, floor, discard: (reason) => this.discard(reason) });
    this.digits = new DtmfReader(room.timeline, (digit, duration) => this.announce(digit, duration));
    this.digitRate = new TokenBucket(room.timeline, MAX_DIGITS_PER_SECOND, MAX_DIGITS_PER_SECOND);
    this.decoded = room.meter.series(DECODED);
    this.concealed = room.meter.series(CONCEALED);
  }

  push(packet: RtpPacket, format: Format, arrival: Arrival): void {
    const { reception, section } = this.stream;
    if (arrival === 'stray') {
      this.discard(reception.sequence > reception.highest ? 'early' : 'late');
      return;
    }
    // The empty codec name turns off the estimate from the payload, which is too rough to skip decoding by.
    const level = audioLevelOf(packet, section.extensionIds.audioLevel, '');
    if (format.codec !== 'telephone-event') this.statesLevel = level !== UNKNOWN_LEVEL;
    else if (!this.digits.push(packet, format.clockRate)) this.discard('undecodable');
    this.decoder.push(packet, reception.sequence, format, level);
  }

  /** Fills `frame`, and returns false if it is silent. If `wanted` is false, nothing is decoded. */
  read(at: number, wanted: boolean): boolean {
    const { decoder } = this;
    const { decoded, concealed } = decoder;
    const audible = decoder.read(at, this.frame, wanted);
    this.decoded.value += decoder.decoded - decoded;
    this.concealed.value += (decoder.concealed - concealed) / 1000;
    return audible;
  }

  stats(): PlayoutStats {
    const { level, decoded, recovered, concealed } = this.decoder;
    return { level, decoded, recovered, concealed, discarded: { ...this.discards } };
  }

  /** Reports a digit that is still held down. */
  finishDigit(): void {
    this.digits.finish();
  }

  close(): void {
    this.finishDigit();
    this.decoder.close();
  }

  private discard(reason: Discard): void {
    this.discards[reason]++;
    this.stream.session.drops.count(DROP_FOR[reason]);
  }

  private announce(digit: string, duration: number): void {
    const { session, ssrc } = this.stream;
    if (!this.digitRate.spend(1)) {
      session.drops.count(DROP['dtmf-rate-limit']);
      return;
    }
    this.room.meter.count(DIGITS, 'in');
    this.room.emit(session.leg, { type: 'dtmf.received', ssrc, digit, duration });
    this.onDigit?.(digit, duration);
  }
}
