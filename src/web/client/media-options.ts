export interface VideoOptions {
  /** The codec to send, if the browser and the room have it. Otherwise the browser's first choice is sent. */
  codec?: 'vp8' | 'vp9' | 'h264' | 'h265' | 'av1';
  /**
   * The camera's scalability mode, such as `L1T3` or `L3T3_KEY`. Spatial layers take the place of simulcast.
   */
  scalabilityMode?: string;
}

export interface AudioOptions {
  /** Sends and plays Opus in stereo. */
  stereo?: boolean;
  /** Sends almost no packets during silence. */
  dtx?: boolean;
}

/** Chromium has this method, and TypeScript's DOM types lack it. */
interface NegotiatesExtensions {
  getHeaderExtensionsToNegotiate?(): { uri: string; direction: string }[];
  setHeaderExtensionsToNegotiate?(extensions: { uri: string; direction: string }[]): void;
}

/** Moves `codec` to the front of the transceiver's offer. */
export function preferCodec(transceiver: RTCRtpTransceiver, codec: string): void {
  const all = RTCRtpSender.getCapabilities('video')?.codecs ?? [];
  const preferred = all.filter(({ mimeType }) => mimeType.toLowerCase() === `video/${codec.toLowerCase()}`);
  transceiver.setCodecPreferences([...new Set([...preferred, ...all])]);
}

/** Chromium needs the dependency descriptor to decode AV1's spatial layers, but offers it only when asked. */
export function offerDependencyDescriptor(transceiver: RTCRtpTransceiver & NegotiatesExtensions): void {
  transceiver.setHeaderExtensionsToNegotiate?.(
    (transceiver.getHeaderExtensionsToNegotiate?.() ?? []).map((extension) =>
      extension.uri.includes('dependency-descriptor') ? { ...extension, direction: 'sendrecv' } : extension,
    ),
  );
}

/**
 * Makes an offer and sets it. A browser plays stereo only if its own description asks for it (RFC 7587 §7.1).
 */
export async function setOffer(connection: RTCPeerConnection, { stereo }: AudioOptions = {}): Promise<void> {
  if (!stereo) return connection.setLocalDescription();
  const { sdp = '' } = await connection.createOffer();
  return connection.setLocalDescription({ type: 'offer', sdp: withOpusFlags(sdp, ['stereo']) });
}

/** Sets Weir's answer. A browser's encoder takes stereo and DTX from the remote description. */
export function setAnswer(
  connection: RTCPeerConnection,
  sdp: string,
  { stereo, dtx }: AudioOptions = {},
): Promise<void> {
  const flags = [...(stereo ? ['stereo'] : []), ...(dtx ? ['usedtx'] : [])];
  return connection.setRemoteDescription({ type: 'answer', sdp: withOpusFlags(sdp, flags) });
}

/** Sets each of the named format parameters to 1, wherever the SDP has Opus. */
function withOpusFlags(sdp: string, names: readonly string[]): string {
  if (names.length === 0) return sdp;
  const edit = (section: string): string => {
    const [rtpmap, type] = /^a=rtpmap:(\d+) opus\/.*\r\n/im.exec(section) ?? [];
    if (!rtpmap) return section;
    const [fmtp = '', list] = new RegExp(`^a=fmtp:${type} (.*)\r\n`, 'm').exec(section) ?? [];
    const others = list?.split(';').filter((each) => !names.includes(each.trim().split('=')[0] ?? '')) ?? [];
    const line = `a=fmtp:${type} ${[...others, ...names.map((name) => `${name}=1`)].join(';')}\r\n`;
    return section.replace(fmtp, '').replace(rtpmap, () => rtpmap + line);
  };
  return sdp
    .split(/^(?=m=)/m)
    .map(edit)
    .join('');
}
