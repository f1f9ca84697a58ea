import type { Member } from '../../leg/receive/receive-stream.ts';
import type { SessionState } from '../../leg/state.ts';
import { CE, type Ecn } from '../../wire/datagram.ts';
import type { ExtendedSequence } from '../../wire/numbers.ts';
import { splitFeedback } from '../../wire/rtcp/ccfb.ts';
import type { CongestionFeedback } from '../../wire/rtcp/packets.ts';
import { DROP } from './metrics.ts';
import type { TranslatedStream } from './translated-stream.ts';
import type { View } from './view.ts';

type Block = CongestionFeedback['blocks'][number];
type Fate = Block['packets'][number];

/** By lane: a split packet whose last piece was not yet reported on, and the fate of the others. */
const unfinished = new WeakMap<TranslatedStream, { reporter: Member; input: ExtendedSequence; fate: Fate }>();

/** Takes each block of RFC 8888 feedback to its stream's sender, in that sender's numbering. */
export function relayCongestionFeedback(
  views: ReadonlyMap<SessionState, View>,
  from: View,
  reporter: Member,
  { blocks, reportTime }: CongestionFeedback,
): void {
  const bySender = new Map<SessionState, Block[]>();
  for (const block of blocks) {
    const lane = from.lookUp(block.media)?.lane;
    if (!lane) from.session.drops.count(DROP['feedback-unknown-ssrc']);
    if (!lane || !takesCongestionFeedback(lane)) continue;
    const { session, arrivals } = lane.stream;
    const translated = translate(block, lane, reporter);
    // A block that was on its way when the route paused does not show that more will come.
    if (!lane.map.interrupted && views.get(session)?.alias(reporter)) {
      for (const { beginSequence, packets } of translated)
        arrivals?.noteRelayed(beginSequence, packets.length, session.timeline.now);
    }
    bySender.set(session, [...(bySender.get(session) ?? []), ...translated]);
  }
  for (const [session, translated] of bySender) {
    const alias = views.get(session)?.alias(reporter);
    if (!alias) continue;
    for (const message of splitFeedback(alias.ssrc, reportTime, translated)) alias.sendFeedback([message]);
  }
}

/** A browser takes all feedback to be of one path, so it gets Weir's own. Of a transcoded stream, Weir is the sender. */
export function takesCongestionFeedback({ stream, transcoding }: TranslatedStream): boolean {
  return !transcoding && stream.section.feedback === 'ccfb' && stream.leg.description.kind !== 'webrtc';
}

/** Packets that were withheld are neither received nor lost, so they break a block in two. */
function translate({ beginSequence, packets }: Block, lane: TranslatedStream, reporter: Member): Block[] {
  const { map, stream, section } = lane;
  const fates = new Map<ExtendedSequence, Fate>();
  const carried = unfinished.get(lane);
  packets.forEach((fate, index) => {
    const origin = map.origin((beginSequence + index) & 0xffff);
    if (!origin) return;
    if (carried?.reporter === reporter && carried.input === origin.first && !fates.has(carried.input))
      fates.set(carried.input, carried.fate);
    for (let input = origin.first; input <= origin.last; input++) {
      // Marks that Weir removed must not look bleached by the path.
      const ecn = lane.carriesEcn ? fate?.ecn : stream.arrivals?.markOf(input);
      fates.set(input, combine(fates.get(input), fate && { age: fate.age, ecn: ecn ?? fate.ecn }));
    }
  });
  if (fates.size === 0 && packets.length > 0) section.session.drops.count(DROP['feedback-out-of-range']);

  // What is reported as received must stay so (RFC 8888 §3.1).
  const input = map.origin((beginSequence + packets.length) & 0xffff)?.first ?? Number.NaN;
  const fate = fates.get(input);
  if (fate !== undefined) unfinished.set(lane, { reporter, input, fate });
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

/** A packet that was split arrived with its last piece, is lost with any, and is marked with any (RFC 6679 §8.2). */
function combine(earlier: Fate | undefined, fate: Fate): Fate {
  if (earlier === undefined) return fate;
  if (!earlier || !fate) return null;
  const ecn: Ecn = earlier.ecn === CE ? CE : fate.ecn;
  return { ecn, age: Math.min(earlier.age, fate.age) };
}
