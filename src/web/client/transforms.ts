// Encoded transforms, by which applications encrypt media end to end, belong to one connection's senders and
// receivers. They cannot be copied, so the library can only check that a new connection has been given its own.

/** Chromium also has an older interface, which leaves no mark on the sender or receiver that it was used on. */
type Endpoint = (RTCRtpSender | RTCRtpReceiver) & { createEncodedStreams?(): unknown };

const withEncodedStreams = new WeakSet<Endpoint>();

/** Notes any call of the older interface. Call this before the application sees the sender or receiver. */
export function watchEncodedStreams(endpoint: Endpoint): void {
  const create = endpoint.createEncodedStreams?.bind(endpoint);
  if (!create) return;
  endpoint.createEncodedStreams = () => {
    const streams = create();
    withEncodedStreams.add(endpoint);
    return streams;
  };
}

export function hasTransform(endpoint: Endpoint | undefined): boolean {
  return endpoint !== undefined && (Boolean(endpoint.transform) || withEncodedStreams.has(endpoint));
}

/**
 * Takes redundant audio (RFC 2198) out of an offer. Chromium transforms a RED payload whole, headers included,
 * and Weir would take the result apart as if it were RED.
 */
export function withoutAudioRed(sdp: string): string {
  const edit = (section: string): string => {
    const [, type] = /^a=rtpmap:(\d+) red\//im.exec(section) ?? [];
    if (!section.startsWith('m=audio') || type === undefined) return section;
    return section
      .replace(new RegExp(`^(m=\\S+ \\S+ .*) ${type}\\b`), '$1')
      .replace(new RegExp(`^a=(rtpmap|fmtp|rtcp-fb):${type} .*\r\n`, 'gm'), '');
  };
  return sdp
    .split(/^(?=m=)/m)
    .map(edit)
    .join('');
}
