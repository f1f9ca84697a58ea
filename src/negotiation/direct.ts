import { Refusal } from '../base/refusal.ts';
import type { SectionDescription } from '../leg/description.ts';
import type { LocalPorts } from '../transport/description.ts';
import type { DirectRequest, RoomCodecs } from './context.ts';
import { resolveCodecs } from './media/codecs.ts';
import { bareMedia, type LocalMedia } from './sdp/model.ts';
import { ipLiteral, isUnspecified } from './sdp/read-transport.ts';
import { formatSdp, type Origin } from './sdp/write.ts';

/** The payload types that ffmpeg uses for a dynamic codec, unless it is given `-payload_type`. */
const FFMPEG_PAYLOAD_TYPE = { audio: 97, video: 96 };

/**
 * Writes the offer that the endpoint of a `codecs` leg would have made. A player opens the same SDP to
 * receive.
 */
export function endpointSdp(request: DirectRequest, room: RoomCodecs, origin: Origin): string {
  const { remote, direction = 'sendrecv', ptime } = request;
  const codecs = resolveCodecs(request.codecs, room);
  const lines = (['audio', 'video'] as const).flatMap((kind): LocalMedia[] => {
    const own = codecs.filter((codec) => codec.kind === kind);
    const media = { ...bareMedia(kind, 'RTP/AVP', own), direction, link: kind };
    return own.length > 0 ? [{ ...media, ptime: kind === 'audio' ? ptime : undefined }] : [];
  });
  // Without an address the ports are never used; 9 is the customary placeholder.
  const { port, videoPort = lines.length > 1 ? port + 2 : port } = remote ?? { port: 9 };
  if (lines.length > 1 && Math.abs(videoPort - port) < 2) {
    throw new Refusal(
      'invalid',
      'remote.videoPort must be at least 2 away from remote.port, to leave room for RTCP',
    );
  }
  const ports = { audio: portPair(port), video: portPair(videoPort) };
  const address = remote ? remoteAddress(remote.address) : '0.0.0.0';
  return formatSdp({ lines, bundles: [], mixedExtensions: false }, { ...origin, address }, ports);
}

function portPair(port: number): LocalPorts {
  if (port >= 65535) throw new Refusal('invalid', 'remote.port is too high to leave room for RTCP and video');
  return { port, rtcpPort: port + 1 };
}

function remoteAddress(text: string): string {
  const address = ipLiteral(text);
  if (!address)
    throw new Refusal('invalid', 'remote.address must be an IP address; host names are not resolved');
  if (isUnspecified(address)) throw new Refusal('invalid', `remote.address cannot be ${address}`);
  return address;
}

/**
 * Makes a section also accept its first dynamic codec under ffmpeg's default payload type, if that is free.
 */
export function withFfmpegDefault(section: SectionDescription): SectionDescription {
  const { formats, kind } = section;
  const payloadType = FFMPEG_PAYLOAD_TYPE[kind];
  const first = formats.find((format) => format.payloadType >= 96 && format.codec !== 'telephone-event');
  if (!first || formats.some((format) => format.payloadType === payloadType)) return section;
  return { ...section, formats: [...formats, { ...first, payloadType }] };
}
