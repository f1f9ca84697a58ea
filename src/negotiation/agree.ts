import { Refusal } from '../base/refusal.ts';
import type { TransportDescription } from '../transport/description.ts';
import type { NegotiationContext, Security } from './context.ts';
import { agreeMedia } from './media/agree-media.ts';
import { carriedBy } from './media/codecs.ts';
import { agreeData } from './media/data.ts';
import { assignSources } from './media/sources.ts';
import { aboutLine, invalid } from './sdp/lines.ts';
import {
  type Group,
  isLive,
  isRtp,
  type LocalDescription,
  type LocalMedia,
  type Pair,
  type Rejected,
  type RemoteDescription,
  type RemoteMedia,
  reject,
} from './sdp/model.ts';
import { agreeTransports } from './transport/agree-transports.ts';
import { answersSecurity, offeredSecurity, securityOf, securityProblem } from './transport/security.ts';

/** The leg's state before the peer's offer or answer arrived. */
export interface PriorState {
  /** Weir's last description: its offer if `isAnswer`, and otherwise what was last agreed. */
  local?: LocalDescription;
  isAnswer: boolean;
  /** Absent for a new leg. */
  security?: Security;
  links: TransportDescription[];
  sharedPort: boolean;
}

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
  const candidates = remote.lines.map((line, index): Pair | Rejected => {
    const before = prior.local?.lines[index];
    if (prior.isAnswer && before && !isLive(before)) return before;
    if (!isLive(line)) return prior.isAnswer ? { ...line, mid: before?.mid } : line;
    if (line.sctp && pairs.some(({ local }) => local.sctp)) {
      return reject(
        line,
        aboutLine(line.line, 'a leg has one SCTP association, which an earlier line holds'),
      );
    }
    const offered = prior.isAnswer && isLive(before) ? before : undefined;
    const own = securityOf(line, offered ? offeredSecurity(offered) : security, context.native);
    if (security && own !== security) {
      return reject(line, aboutLine(line.line, `this is a ${security} leg, and the line is ${own}`));
    }
    if (offered && !answersSecurity(offered, own)) {
      return reject(
        line,
        aboutLine(line.line, `Weir offered ${offeredSecurity(offered)}, and the line is ${own}`),
      );
    }
    if (own === 'webrtc' && !prior.isAnswer && prior.security && prior.security !== own) {
      return reject(line, aboutLine(line.line, `this is a ${prior.security} leg, and the line is ${own}`));
    }
    const pair = pairUp(line, index, own, remote, prior, context);
    if (typeof pair === 'string') return reject(line, pair);
    security = own;
    pairs.push(pair);
    return pair;
  });
  if (!security || pairs.length === 0) {
    const reasons = candidates.flatMap((line) => ('rejected' in line ? line.rejected : []));
    throw new Refusal('invalid', `no m-line is usable. ${reasons.slice(0, 4).join('. ')}`);
  }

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
  const local = {
    lines,
    bundles: bundles
      .map((mids) => mids.filter((mid) => live.some((media) => media.mid === mid)))
      .filter((mids) => mids.length > 0),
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
    (line) => isLive(line) && securityOf(line, security, native) === security,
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
    if (line.kind !== offer.kind) throw invalid(line.line, `Weir offered ${offer.kind} in this place`);
    if (line.mid !== undefined && line.mid !== offer.mid) {
      throw invalid(line.line, `Weir offered mid ${offer.mid} in this place`);
    }
  }
}

/** Pairs the peer's m-line with Weir's side of it, or returns why the line is rejected. */
function pairUp(
  remote: RemoteMedia,
  index: number,
  security: Security,
  description: RemoteDescription,
  prior: PriorState,
  context: NegotiationContext,
): Pair | string {
  const last = prior.local?.lines[index];
  // An m-line with another kind or mid than before is a new stream in a reused position (RFC 3264 §8.1).
  const continues =
    isLive(last) && last.kind === remote.kind && (remote.mid ?? last.mid) === (last.mid ?? remote.mid);
  const before = continues ? last : undefined;
  const offered = prior.isAnswer ? before : undefined;
  const problem = securityProblem(remote, security, context, offered);
  if (problem) return problem;
  const bundled = description.bundles.some((mids) => remote.mid !== undefined && mids.includes(remote.mid));
  const onePort = remote.rtcpMux || bundled || prior.sharedPort || remote.prefix !== undefined;
  const media = isRtp(remote)
    ? agreeMedia(remote, { context, security, onePort, offered })
    : agreeData(remote, offered);
  if (isRtp(media) && media.codecs.length === 0) {
    const wanted = offered ? 'that Weir offered' : carriedBy(context);
    return aboutLine(remote.line, `it has no codec ${wanted}; a dynamic payload type needs a=rtpmap`);
  }
  return {
    index,
    remote,
    before,
    local: { ...media, link: '', source: before?.source, stream: before?.stream },
  };
}

/** An answer may bundle only the m-lines that the offer bundled (RFC 9143 §7.3). */
function acceptedBundles(remote: RemoteDescription, { isAnswer, local }: PriorState): string[][] {
  if (!isAnswer) return remote.bundles;
  const offered = local?.bundles.flat() ?? [];
  return remote.bundles.map((mids) => mids.filter((mid) => offered.includes(mid)));
}

function groupByTransport(pairs: Pair[], bundles: string[][]): Group[] {
  const bundled = bundles.map((mids) =>
    mids.flatMap((mid) => pairs.find(({ remote }) => remote.mid === mid) ?? []),
  );
  const together = new Set(bundled.flat());
  const alone = pairs.filter((pair) => !together.has(pair)).map((pair) => [pair]);
  return [...bundled, ...alone]
    .flatMap(([first, ...rest]): Group[] => (first ? [[first, ...rest]] : []))
    .sort(([a], [b]) => a.index - b.index);
}
