import type { Member } from '../../../leg/receive/receive-stream.ts';
import type { SessionState } from '../../../leg/state.ts';
import { CE, type Ecn } from '../../../wire/datagram.ts';
import type { ExtendedSequence } from '../../../wire/numbers.ts';
import { splitFeedback } from '../../../wire/rtcp/ccfb.ts';
import type { CongestionFeedback } from '../../../wire/rtcp/packets.ts';
import { DROP } from '../metrics.ts';
import type { SsrcMap } from '../ssrc-map.ts';
import { type TranslatedStream, translatedOf } from '../translated-stream.ts';

type Block = CongestionFeedback['blocks'][number];
type Fate = Block['packets'][number];

/**
 * For each stream, a split packet whose last piece has not been reported on yet, and what became of its other
 * pieces.
 */
const unfinished = new WeakMap<TranslatedStream, { reporter: Member; input: ExtendedSequence; fate: Fate }>();

/** Forwards each block of RFC 8888 feedback to its stream's sender, in that sender's numbering. */
export function relayCongestionFeedback(
  ssrcMaps: ReadonlyMap<SessionState, SsrcMap>,
  from: SsrcMap,
  reporter: Member,
  { blocks, reportTime }: CongestionFeedback,
): void {
  const bySender = new Map<SessionState, Block[]>();
  for (const block of blocks) {
    const translated = translatedOf(from.lookUp(block.media));
    if (!translated) from.session.drops.count(DROP['feedback-unknown-ssrc']);
    if (!translated?.relaysCongestionFeedback) continue;
    const { session, arrivals } = translated.stream;
    const rewritten = translate(block, translated, reporter);
    // A block that was on its way when the route paused does not show that more will come.
    if (!translated.map.interrupted && ssrcMaps.get(session)?.alias(reporter)) {
      for (const { beginSequence, packets } of rewritten)
        arrivals?.noteRelayed(beginSequence, packets.length, session.timeline.now);
    }
    bySender.set(session, [...(bySender.get(session) ?? []), ...rewritten]);
  }
  for (const [session, rewritten] of bySender) {
    const alias = ssrcMaps.get(session)?.alias(reporter);
    if (!alias) continue;
    for (const message of splitFeedback(alias.ssrc, reportTime, rewritten)) alias.sendFeedback([message]);
  }
}

/**
 * Converts a block to the sender's numbering. Withheld packets are neither received nor lost, so they split
 * it in two.
 */
function translate(
  { beginSequence, packets }: Block,
  translated: TranslatedStream,
  reporter: Member,
): Block[] {
  const { map, stream, section } = translated;
  const fates = new Map<ExtendedSequence, Fate>();
  const carried = unfinished.get(translated);
  packets.forEach((fate, index) => {
    const origin = map.origin((beginSequence + index) & 0xffff);
    if (!origin) return;
    if (carried?.reporter === reporter && carried.input === origin.first && !fates.has(carried.input))
      fates.set(carried.input, carried.fate);
    for (let input = origin.first; input <= origin.last; input++) {
      // If Weir cleared the marks, it reports those that it saw, so that the sender does not blame the path.
      const ecn = translated.carriesEcn ? fate?.ecn : stream.arrivals?.markOf(input);
      fates.set(input, combine(fates.get(input), fate && { age: fate.age, ecn: ecn ?? fate.ecn }));
    }
  });
  if (fates.size === 0 && packets.length > 0) section.session.drops.count(DROP['feedback-out-of-range']);

  // A packet reported as received must stay so (RFC 8888 §3.1), so a split packet waits for its last piece.
  const input = map.origin((beginSequence + packets.length) & 0xffff)?.first ?? Number.NaN;
  const fate = fates.get(input);
  if (fate !== undefined) unfinished.set(translated, { reporter, input, fate });
  fates.delete(input);

  const blocks: Block[] = [];
  let next = Number.NaN;
  for (const [input, fate] of fates) {
    if (input !== next) blocks.push({ media: stream.ssrc, beginSequence: input & 0xffff, packets: [] });
    blocks.at(-1)?.packets.push(fate);
    next = input + 1;
  }
  return blocks;
}

/**
 * Merges the reports on a split packet's pieces. It arrived with the last, and is lost or marked CE if any is
 * (RFC 6679 §8.2).
 */
function combine(earlier: Fate | undefined, fate: Fate): Fate {
  if (earlier === undefined) return fate;
  if (!earlier || !fate) return null;
  const ecn: Ecn = earlier.ecn === CE ? CE : fate.ecn;
  return { ecn, age: Math.min(earlier.age, fate.age) };
}
