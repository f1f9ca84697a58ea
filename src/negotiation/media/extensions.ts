import { EXTENSION_URI } from '../../wire/extensions.ts';
import type { Mode, Security } from '../context.ts';

/**
 * The header extensions of SFU and mixer rooms. They stay valid when Weir sends a stream under its own SSRC.
 */
const UNDERSTOOD = new Set<string>([
  EXTENSION_URI.mid,
  EXTENSION_URI.rid,
  EXTENSION_URI.repairedRid,
  EXTENSION_URI.audioLevel,
  EXTENSION_URI.csrcAudioLevel,
  EXTENSION_URI.ntp64,
  EXTENSION_URI.ntp56,
  EXTENSION_URI.absSendTime,
  EXTENSION_URI.dependencyDescriptor,
  EXTENSION_URI.playoutDelay,
]);

/** Encrypted extensions (RFC 6904) and a per-hop counter that Weir does not keep cannot be passed on. */
const UNREWRITABLE = new Set([
  'urn:ietf:params:rtp-hdrext:encrypt',
  'http://www.webrtc.org/experiments/rtp-hdrext/transport-wide-cc-02',
]);

/**
 * Whether a leg may use transport-cc. It numbers packets per hop, and a translator's plain legs control
 * congestion end to end.
 */
export function takesTransportCc(mode: Mode, security: Security): boolean {
  return security === 'webrtc' || mode !== 'translator';
}

export function acceptsExtension(uri: string, mode: Mode, security: Security): boolean {
  // A phone that may state its rotation sends its picture sideways, and any viewer who joins may lack the
  // extension.
  if (uri === EXTENSION_URI.videoOrientation) return false;
  if (uri === EXTENSION_URI.transportSequence) return takesTransportCc(mode, security);
  return mode === 'translator' ? !UNREWRITABLE.has(uri) : UNDERSTOOD.has(uri);
}
