import type { DataDescription } from '../leg/description.ts';
import { MAX_MESSAGE } from '../transport/sctp/limits.ts';
import { bareMedia, type Group, type Media } from './sdp/model.ts';

/** What every browser uses. */
const USUAL_PORT = 5000;

/** Weir's side of `m=application` (RFC 8841). */
export function dataMedia(port = USUAL_PORT): Media {
  const sctp = { port, maxMessageSize: MAX_MESSAGE };
  return { ...bareMedia('application', 'UDP/DTLS/SCTP', []), rtcpMux: true, sctp };
}

/** Answering with the offer's port gives a new port for a new one, and zero for zero, as §10.3 asks. */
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
