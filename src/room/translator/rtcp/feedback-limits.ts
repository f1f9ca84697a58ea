import { dropReasons } from '../../../base/drops.ts';
import { TokenBucket } from '../../../base/token-bucket.ts';
import { type CreditTerms, NackCredit } from '../../../leg/send/nack-credit.ts';
import type { Feedback } from '../../../wire/rtcp/packets.ts';
import type { TranslatedStream } from '../translated-stream.ts';

const DROP = dropReasons('feedback-rate-limit');

/** A receiver may ask for key frames only as fast as Weir itself does. */
const KEY_FRAMES = { rate: 2, depth: 5 };
const MESSAGES = { rate: 200, depth: 200 };
/** Each packet sent earns a credit, so NACKs can at most double what a sender sends. */
const CREDIT: CreditTerms = { perPacket: 1, first: 256, most: 2048 };

interface Limits {
  keyFrames: TokenBucket;
  messages: TokenBucket;
  credit: NackCredit;
}

/**
 * Limits each route's feedback, because the key frames and retransmissions that it causes are sent to every
 * leg.
 */
export class FeedbackLimits {
  private readonly byStream = new WeakMap<TranslatedStream, Limits>();

  /** Returns whether the packet may be forwarded, and counts a drop if not. */
  admit(translated: TranslatedStream, packet: Feedback): boolean {
    const admitted = this.spend(translated, packet);
    if (!admitted) translated.alias.ssrcMap.session.drops.count(DROP['feedback-rate-limit']);
    return admitted;
  }

  private spend(translated: TranslatedStream, packet: Feedback): boolean {
    const limits = this.byStream.get(translated) ?? this.open(translated);
    if (packet.type === 'pli' || packet.type === 'fir') return limits.keyFrames.spend(1);
    if (packet.type !== 'nack') return limits.messages.spend(1);
    if (packet.sequences.length > limits.credit.available(translated.sendStream.packets)) return false;
    limits.credit.spend(packet.sequences.length, true);
    return true;
  }

  private open(translated: TranslatedStream): Limits {
    const { timeline } = translated.stream.session;
    const limits = {
      keyFrames: new TokenBucket(timeline, KEY_FRAMES.rate, KEY_FRAMES.depth),
      messages: new TokenBucket(timeline, MESSAGES.rate, MESSAGES.depth),
      credit: new NackCredit(CREDIT),
    };
    this.byStream.set(translated, limits);
    return limits;
  }
}
