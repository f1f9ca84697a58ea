import type { Mode, Security } from './context.ts';

/** The header extensions that Weir reads or writes itself. */
export const EXTENSIONS = {
  mid: 'urn:ietf:params:rtp-hdrext:sdes:mid',
  rid: 'urn:ietf:params:rtp-hdrext:sdes:rtp-stream-id',
  repairedRid: 'urn:ietf:params:rtp-hdrext:sdes:repaired-rtp-stream-id',
  audioLevel: 'urn:ietf:params:rtp-hdrext:ssrc-audio-level',
  csrcAudioLevel: 'urn:ietf:params:rtp-hdrext:csrc-audio-level',
  ntp64: 'urn:ietf:params:rtp-hdrext:ntp-64',
  ntp56: 'urn:ietf:params:rtp-hdrext:ntp-56',
  orientation: 'urn:3gpp:video-orientation',
  absSendTime: 'http://www.webrtc.org/experiments/rtp-hdrext/abs-send-time',
  transportCc: 'http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01',
} as const;

const UNDERSTOOD = new Set<string>(Object.values(EXTENSIONS));

/** Encrypted extensions (RFC 6904) and a per-hop counter that Weir does not keep cannot be passed on. */
const UNREWRITABLE = new Set([
  'urn:ietf:params:rtp-hdrext:encrypt',
  'http://www.webrtc.org/experiments/rtp-hdrext/transport-wide-cc-02',
]);

export function acceptsExtension(uri: string, mode: Mode, security: Security): boolean {
  if (uri === EXTENSIONS.transportCc) return security === 'webrtc';
  return mode === 'translator' ? !UNREWRITABLE.has(uri) : UNDERSTOOD.has(uri);
}
