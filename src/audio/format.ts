/**
 * The longest payload that Weir makes, bar a single Opus frame. Headers, SRTP and a tunnel still fit in an
 * Ethernet frame.
 */
export const MAX_PAYLOAD = 1200;

/** The audio format of a payload type. `codec` is the encoding name of `a=rtpmap`, in lower case. */
export interface AudioFormat {
  readonly codec: string;
  readonly clockRate: number;
  readonly channels: number;
}

/** Whether Weir can decode and encode a format. The bounds limit what a resampler may cost. */
export function canTranscode({ codec, clockRate, channels }: AudioFormat): boolean {
  if (codec === 'opus') return true;
  if (codec === 'g722') return clockRate === 8000 && channels === 1;
  return (
    bytesPerTick(codec, 1) > 0 && clockRate >= 8000 && clockRate <= 192_000 && channels >= 1 && channels <= 8
  );
}

/**
 * Payload bytes per tick of the RTP clock, or 0 unless the codec is sample-based (RFC 3551 §4.3).
 * G.722 takes half a byte per sample, but its clock runs at half its sampling rate (§4.5.2).
 */
export function bytesPerTick(codec: string, channels: number): number {
  if (codec === 'pcmu' || codec === 'pcma' || codec === 'g722') return channels;
  return codec === 'l16' ? 2 * channels : 0;
}
