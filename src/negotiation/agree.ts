import { Refusal } from '../base/refusal.ts';
import type { NegotiationContext, Security } from './context.ts';
import type { Formats } from './media/agree-media.ts';
import { flowOf } from './media/opaque.ts';
import { assignSources } from './media/sources.ts';
import { Memo } from './memo.ts';
import { type PriorState, pairLine } from './pair-line.ts';
import { aboutLine, invalid } from './sdp/lines.ts';
import {
  type Group,
  isLive,
  type LocalDescription,
  type LocalMedia,
  type Pair,
  type Rejected,
  type RemoteDescription,
  reject,
} from './sdp/model.ts';
import { agreeTransports } from './transport/agree-transports.ts';
import { securityOf } from './transport/security.ts';

export interface Agreement {
  security: Security;
  /** Weir's answer, or its offer narrowed to what was accepted. */
  local: LocalDescription;
  remote: RemoteDescription;
  groups: Group[];
}

/** Works out Weir's side from the peer's offer or answer (RFC 3264). */
export function agree(remote: RemoteDescription, prior: PriorState, context: NegotiationContext): Agreement {
  if (prior.isAnswer) checkMirrorsOffer(remote, prior.local?.lines ?? []);
  let security = requiredSecurity(remote, prior, context.native);
  const pairs: Pair[] = [];
  const bundled = new Set(remote.bundles.flat());
  const memo = new Memo<Formats>();
  const candidates = remote.lines.map((line, index): Pair | Rejected => {
    const before = prior.local?.lines[index];
    if (prior.isAnswer && before && !isLive(before)) return before;
    if (!isLive(line)) return prior.isAnswer ? { ...line, mid: before?.mid } : line;
    const paired = pairLine(line, index, { bundled, prior, context, security, earlier: pairs, memo });
    if (typeof paired === 'string') return reject(line, paired);
    security = paired.security;
    pairs.push(paired.pair);
    return paired.pair;
  });
  if (pairs.length === 0) {
    const reasons = candidates.flatMap((line) => ('rejected' in line ? line.rejected : []));
    throw new Refusal('invalid', `no m-line is usable. ${reasons.slice(0, 4).join('. ')}`);
  }

  // A leg with only opaque lines, as during a fax, keeps its kind for when the audio returns.
  security ??= prior.security ?? 'plain';
  const bundles = acceptedBundles(remote, prior);
  const groups = agreeTransports(groupByTransport(pairs, bundles), security, prior, context);
  const linked = new Set(groups.flat());
  const lines = candidates.map((line): LocalMedia | Rejected => {
    if ('rejected' in line) return line;
    if (linked.has(line)) return line.local;
    const problem = 'its payload types mean something else earlier in its RTP session';
    return reject(line.remote, aboutLine(line.remote.line, problem));
  });
  const live = lines.filter(isLive);
  if (security === 'webrtc') assignSources(live, context);
  const liveMids = new Set(live.map(({ mid }) => mid));
  const local = {
    lines,
    bundles: bundles.map((mids) => mids.filter((mid) => liveMids.has(mid))).filter((mids) => mids.length > 0),
    mixedExtensions: remote.mixedExtensions,
  };
  return { security, local, remote, groups };
}

/**
 * The security that every m-line of a re-offer must have, or undefined if the first usable line decides.
 * A WebRTC leg stays one. An SRTP leg becomes plain only if no line offers SRTP.
 */
function requiredSecurity(
  remote: RemoteDescription,
  prior: PriorState,
  native: boolean,
): Security | undefined {
  const { security, isAnswer } = prior;
  if (isAnswer || security === 'plain') return undefined;
  const isOffered = remote.lines.some(
    (line) => isLive(line) && !line.opaque && securityOf(line, security, native) === security,
  );
  return security === 'webrtc' || isOffered ? security : undefined;
}

function checkMirrorsOffer(answer: RemoteDescription, offered: LocalDescription['lines']): void {
  if (answer.lines.length !== offered.length) {
    const counts = `${answer.lines.length} m-lines, and Weir's offer has ${offered.length}`;
    throw new Refusal('invalid', `the answer has ${counts}; to make a new offer, set sdpType to "offer"`);
  }
  for (const [index, line] of answer.lines.entries()) {
    const offer = offered[index];
    if (!isLive(line) || !isLive(offer)) continue;
    if (line.kind !== offer.kind || flowOf(line) !== flowOf(offer)) {
      throw invalid(line.line, `Weir offered ${flowOf(offer) ?? offer.kind} in this place`);
    }
    if (line.mid !== undefined && line.mid !== offer.mid) {
      throw invalid(line.line, `Weir offered mid ${offer.mid} in this place`);
    }
  }
}

/** An answer may bundle only the m-lines that the offer bundled (RFC 9143 §7.3). */
function acceptedBundles(remote: RemoteDescription, { isAnswer, local }: PriorState): string[][] {
  if (!isAnswer) return remote.bundles;
  const offered = local?.bundles.flat() ?? [];
  return remote.bundles.map((mids) => mids.filter((mid) => offered.includes(mid)));
}

function groupByTransport(pairs: Pair[], bundles: string[][]): Group[] {
  const byMid = new Map(pairs.map((pair) => [pair.remote.mid, pair]));
  const bundled = bundles.map((mids) => mids.flatMap((mid) => byMid.get(mid) ?? []));
  const together = new Set(bundled.flat());
  const alone = pairs.filter((pair) => !together.has(pair)).map((pair) => [pair]);
  return [...bundled, ...alone]
    .flatMap(([first, ...rest]): Group[] => (first ? [[first, ...rest]] : []))
    .sort(([a], [b]) => a.index - b.index);
}
