import { dropReasons } from '../../base/drops.ts';
import { TokenBucket } from '../../base/token-bucket.ts';
import { type CreditTerms, NackCredit } from '../../leg/send/nack-credit.ts';
import type { Feedback } from '../../wire/rtcp/packets.ts';
import type { TranslatedStream } from './translated-stream.ts';

const DROP = dropReasons('feedback-rate-limit');

/** Key frames are asked for no faster than Weir asks for them itself. */
const KEY_FRAMES = { rate: 2, depth: 5 };
const MESSAGES = { rate: 200, depth: 200 };
/** Each packet sent earns a credit, so NACKs can at most double what a sender sends. */
const CREDIT: CreditTerms = { perPacket: 1, first: 256, most: 2048 };

interface Account {
  keyFrames: TokenBucket;
  messages: TokenBucket;
  credit: NackCredit;
}

/** A sender's answer to one leg's feedback goes to every leg, so each lane may ask only so much of it. */
export class FeedbackLimits {
  private readonly accounts = new WeakMap<TranslatedStream, Account>();

  /** Counts a drop when it says no. */
  admit(lane: TranslatedStream, packet: Feedback): boolean {
    const admitted = this.spend(lane, packet);
    if (!admitted) lane.alias.view.session.drops.count(DROP['feedback-rate-limit']);
    return admitted;
  }

  private spend(lane: TranslatedStream, packet: Feedback): boolean {
    const account = this.accounts.get(lane) ?? this.open(lane);
    if (packet.type === 'pli' || packet.type === 'fir') return account.keyFrames.spend(1);
    if (packet.type !== 'nack') return account.messages.spend(1);
    if (packet.sequences.length > account.credit.available(lane.sendStream.packets)) return false;
    account.credit.spend(packet.sequences.length, true);
    return true;
  }

  private open(lane: TranslatedStream): Account {
    const { timeline } = lane.stream.session;
    const account = {
      keyFrames: new TokenBucket(timeline, KEY_FRAMES.rate, KEY_FRAMES.depth),
      messages: new TokenBucket(timeline, MESSAGES.rate, MESSAGES.depth),
      credit: new NackCredit(CREDIT),
    };
    this.accounts.set(lane, account);
    return account;
  }
}
