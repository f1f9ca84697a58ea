import type { OpaqueDescription } from '../../leg/description.ts';
import type { NegotiationContext, Security } from '../context.ts';
import { aboutLine } from '../sdp/lines.ts';
import {
  bareMedia,
  type Group,
  type Media,
  type Opaque,
  type RemoteMedia,
  receives,
  reverse,
  sends,
} from '../sdp/model.ts';

// M-lines that Weir does not understand, such as T.38 fax. Their datagrams are relayed between two legs.

/** These describe one end of a handshake, so they would be false if Weir repeated them to their writer. */
const ONE_SIDED = /^(setup|fingerprint|connection|tls-id)(:|$)/i;

/** The name by which two legs' opaque m-lines are matched, such as "image udptl". */
export function flowOf({ opaque, protocol }: Media): string | undefined {
  return opaque && `${opaque.media} ${protocol.toLowerCase()}`;
}

/** Whether an opaque m-line has a second port, for RTCP. */
export function hasRtcpPort({ protocol }: Media): boolean {
  return /^RTP\//i.test(protocol);
}

/** The opaque m-lines of the room's other legs. */
export function othersFlows({ others }: NegotiationContext): OpaqueDescription[] {
  return others.flatMap(({ leg }) => leg.opaque ?? []);
}

export interface OpaqueLimits {
  context: NegotiationContext;
  /** The leg's security, if it is known. */
  security: Security | undefined;
  /** Whether the line is bundled, or the leg is on the shared port. */
  sharesPort: boolean;
  /** Weir's offer, when the peer's line is the answer to it. */
  offered: Media | undefined;
}

/**
 * Works out Weir's side of an opaque m-line, or returns why it is rejected. The answer has the formats and
 * attributes of the leg at the other end. If that leg has not said any yet, it repeats the offer's.
 */
export function agreeOpaque(remote: RemoteMedia, opaque: Opaque, limits: OpaqueLimits): Media | string {
  const { context, offered } = limits;
  const peers = othersFlows(context).filter(({ flow }) => flow === flowOf(remote));
  let problem: string | undefined;
  if (context.mode !== 'translator')
    problem = 'only a translator room relays media that Weir does not understand';
  else if (limits.security === 'webrtc' || limits.sharesPort) problem = 'it needs a port of its own';
  else if (peers.length > 1 && !context.isRelayed) problem = 'two other legs already have such a line';
  if (problem) return aboutLine(remote.line, problem);
  const repeated = { ...opaque, attributes: opaque.attributes.filter((text) => !ONE_SIDED.test(text)) };
  return {
    ...bareMedia('opaque', remote.protocol, []),
    mid: offered?.mid ?? remote.mid,
    direction: reverse(remote.direction, offered?.direction),
    opaque: offered?.opaque ?? (context.isRelayed ? opaque : (peers[0]?.sdp ?? repeated)),
  };
}

export function describeOpaque(groups: Group[]): OpaqueDescription[] | undefined {
  const flows = groups.flat().flatMap(({ local, remote }) => {
    const flow = flowOf(remote);
    if (!flow || !remote.opaque) return [];
    const { link, protocol, direction } = local;
    return { link, flow, protocol, receive: receives(direction), send: sends(direction), sdp: remote.opaque };
  });
  return flows.length > 0 ? flows : undefined;
}
