import type { DataDescription } from '../../leg/description.ts';
import { MAX_MESSAGE } from '../../transport/sctp/limits.ts';
import { bareMedia, type Group, type Media } from '../sdp/model.ts';

/** The SCTP port that every browser uses. */
const USUAL_PORT = 5000;

/** Weir's side of `m=application` (RFC 8841). */
export function dataMedia(port = USUAL_PORT): Media {
  const sctp = { port, maxMessageSize: MAX_MESSAGE };
  return { ...bareMedia('application', 'UDP/DTLS/SCTP', []), rtcpMux: true, sctp };
}

/**
 * The answer repeats the offer's SCTP port. It so changes when the offer's does, and is 0 for 0 (RFC 8841
 * §10.3).
 */
export function agreeData(remote: Media, offered: Media | undefined): Media {
  return { ...dataMedia((offered ?? remote).sctp?.port), mid: offered?.mid ?? remote.mid };
}

export function describeData(groups: Group[]): DataDescription | undefined {
  for (const { local, remote } of groups.flat()) {
    if (!local.sctp?.port || !remote.sctp?.port) continue;
    const { port: remotePort, maxMessageSize } = remote.sctp;
    return { link: local.link, localPort: local.sctp.port, remotePort, maxMessageSize };
  }
  return undefined;
}
