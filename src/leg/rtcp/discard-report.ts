import { addToNtp, toCompactDelay } from '../../wire/ntp.ts';
import type { ExtendedSequence } from '../../wire/numbers.ts';
import type { XrBlock } from '../../wire/rtcp/packets.ts';
import type { ReceiveStream } from '../receive/receive-stream.ts';

const CAUSES = ['duplicate', 'early', 'late'] as const;
/** The count that means "over range" (RFC 7002 §3.2). */
const OVER_RANGE = 0xffff_fffe;

export const DISCARD_REPORT_BYTES = 32 + 12 * CAUSES.length;

/**
 * Returns the XR blocks that count what a stream's jitter buffer has discarded, if it has one. The
 * measurement block comes first, because a receiver ignores the counts without it (RFC 7002 §3, RFC 6776 §4).
 * `previous` is the stream's last report.
 */
export function discardBlocks(
  stream: ReceiveStream,
  previous?: { highest: ExtendedSequence; at: number },
): XrBlock[] {
  const { discards, reception, ssrc: media, startedAt } = stream;
  if (!discards) return [];
  const { now } = stream.session.timeline;
  return [
    {
      type: 'measurement',
      media,
      firstSequence: reception.first & 0xffff,
      intervalFirstSequence: Math.max(reception.first, (previous?.highest ?? -1) + 1) >>> 0,
      lastSequence: reception.highest >>> 0,
      intervalDuration: toCompactDelay(now - (previous?.at ?? startedAt)),
      cumulativeDuration: addToNtp({ seconds: 0, fraction: 0 }, now - startedAt),
    },
    ...CAUSES.map((cause): XrBlock => {
      const count = Math.min(discards[cause], OVER_RANGE);
      return { type: 'discard-count', media, span: 'cumulative', cause, count };
    }),
  ];
}
