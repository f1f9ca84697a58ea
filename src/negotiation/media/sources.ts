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
  for (const media of lines) {
    if (media.sctp || !sends(media.direction) || media.stream !== undefined) continue;
    const streams = new Set(lines.filter(({ kind }) => kind === media.kind).map(({ stream }) => stream));
    media.stream = 0;
    while (streams.has(media.stream)) media.stream++;
    if (mode !== 'translator') media.source = { ssrc: newSsrc(), rtxSsrc: newSsrc() };
  }
}
