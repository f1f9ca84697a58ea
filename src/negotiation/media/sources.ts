import { randomBits } from '../../base/random.ts';
import type { NegotiationContext } from '../context.ts';
import { type LocalMedia, sends } from '../sdp/model.ts';

/**
 * Gives an `a=msid` and SSRCs to each WebRTC m-line that Weir newly sends in. The nth audio and the nth video
 * line share a stream, so that a browser plays them in sync. A translator keeps the senders' SSRCs,
 * so it has none to announce.
 */
export function assignSources(lines: LocalMedia[], { mode, random }: NegotiationContext): void {
  const used = new Set([0, ...lines.flatMap(({ source }) => (source ? [source.ssrc, source.rtxSsrc] : []))]);
  const newSsrc = () => {
    let ssrc = randomBits(random, 32);
    while (used.has(ssrc)) ssrc = (ssrc + 1) >>> 0;
    used.add(ssrc);
    return ssrc;
  };
  const taken = new Set(lines.map(({ kind, stream }) => `${kind} ${stream}`));
  const next = new Map<string, number>();
  for (const media of lines) {
    if (media.sctp || !sends(media.direction) || media.stream !== undefined) continue;
    media.stream = next.get(media.kind) ?? 0;
    while (taken.has(`${media.kind} ${media.stream}`)) media.stream++;
    next.set(media.kind, media.stream + 1);
    if (mode !== 'translator') media.source = { ssrc: newSsrc(), rtxSsrc: newSsrc() };
  }
}
