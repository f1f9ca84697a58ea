/**
 * Adds `nack` to each Opus format of an offer. Chromium can ask for lost audio again and resend its own, but
 * does not offer to. It does both once the answer agrees.
 */
export function withAudioNack(sdp: string): string {
  return sdp
    .split(/^(?=m=)/m)
    .map((section) =>
      section.replace(/^a=rtpmap:(\d+) opus\/.*\r\n/gim, (line, type) => {
        const nack = `a=rtcp-fb:${type} nack\r\n`;
        return section.includes(nack) ? line : line + nack;
      }),
    )
    .join('');
}
