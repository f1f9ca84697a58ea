import type { TransportDescription } from '../transport/description.ts';
import type { NegotiationContext, Security } from './context.ts';
import { agreeMedia, type Formats } from './media/agree-media.ts';
import { carriedBy } from './media/codecs.ts';
import { agreeData } from './media/data.ts';
import { agreeOpaque, flowOf } from './media/opaque.ts';
import type { Memo } from './memo.ts';
import { aboutLine } from './sdp/lines.ts';
import {
  isLive,
  isRtp,
  type LocalDescription,
  type Media,
  type Pair,
  type RemoteMedia,
} from './sdp/model.ts';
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

interface Surroundings {
  /** The mids that the SDP has in BUNDLE groups. */
  bundled: ReadonlySet<string | undefined>;
  prior: PriorState;
  context: NegotiationContext;
  /** The security that the line must have, if that is decided yet. */
  security: Security | undefined;
  /** The lines before it that were accepted. */
  earlier: Pair[];
  memo: Memo<Formats>;
}

/**
 * Pairs one of the peer's m-lines with Weir's side of it, and tells how the leg is secured from here on.
 * Returns a sentence instead if the line is rejected.
 */
export function pairLine(
  remote: RemoteMedia,
  index: number,
  { bundled, prior, context, security: required, earlier, memo }: Surroundings,
): { pair: Pair; security: Security | undefined } | string {
  const last = prior.local?.lines[index];
  const before = isLive(last) && isSameStream(last, remote) ? last : undefined;
  const offered = prior.isAnswer ? before : undefined;
  const sharesPort = bundled.has(remote.mid) || prior.sharedPort;
  const paired = (media: Media, security: Security | undefined) => {
    const local = Object.assign(media, { link: '', source: before?.source, stream: before?.stream });
    return { pair: { index, remote, before, local }, security };
  };

  if (
    !isRtp(remote) &&
    earlier.some(({ local }) => local.kind === remote.kind && flowOf(local) === flowOf(remote))
  ) {
    const what = remote.sctp ? 'SCTP association' : 'line of this kind';
    return aboutLine(remote.line, `a leg has one ${what}, which an earlier line holds`);
  }
  if (remote.opaque) {
    const media = agreeOpaque(remote, remote.opaque, { context, security: required, sharesPort, offered });
    return typeof media === 'string' ? media : paired(media, required);
  }

  const security = securityOf(remote, offered ? offeredSecurity(offered) : required, context.native);
  const mismatch = securityMismatch(security, required, offered, prior);
  if (mismatch) return aboutLine(remote.line, `${mismatch}, and the line is ${security}`);
  const problem = securityProblem(remote, security, context, offered);
  if (problem) return problem;
  if (!isRtp(remote)) return paired(agreeData(remote, offered), security);

  const onePort = remote.rtcpMux || sharesPort || remote.prefix !== undefined;
  const media = agreeMedia(remote, { context, security, onePort, offered, memo });
  if (media.codecs.length > 0) return paired(media, security);
  const wanted = offered ? 'that Weir offered' : carriedBy(context);
  return aboutLine(remote.line, `it has no codec ${wanted}; a dynamic payload type needs a=rtpmap`);
}

/** An m-line with another kind or mid than before is a new stream in a reused position (RFC 3264 §8.1). */
function isSameStream(last: Media, line: Media): boolean {
  const sameMid = (line.mid ?? last.mid) === (last.mid ?? line.mid);
  return sameMid && last.kind === line.kind && flowOf(last) === flowOf(line);
}

/** Returns what a line's security conflicts with, if anything. */
function securityMismatch(
  security: Security,
  required: Security | undefined,
  offered: Media | undefined,
  prior: PriorState,
): string | undefined {
  // A leg cannot become a WebRTC leg, which would move it to the shared port.
  const fixed = required ?? (security === 'webrtc' && !prior.isAnswer ? prior.security : undefined);
  if (fixed && security !== fixed) return `this is a ${fixed} leg`;
  return offered && !answersSecurity(offered, security)
    ? `Weir offered ${offeredSecurity(offered)}`
    : undefined;
}
