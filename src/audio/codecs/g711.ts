/** ITU-T G.711: a sign, three bits of segment and four of step, for a 16-bit sample. */

const MU_BIAS = 0x84;

export function encodeMuLaw(sample: number): number {
  const biased = Math.min(Math.abs(sample) + MU_BIAS, 0x7fff);
  const segment = 24 - Math.clz32(biased);
  return ((sample < 0 ? 0x80 : 0) | (segment << 4) | ((biased >> (segment + 3)) & 0x0f)) ^ 0xff;
}

export function decodeMuLaw(byte: number): number {
  const code = byte ^ 0xff;
  const magnitude = ((((code & 0x0f) << 3) + MU_BIAS) << ((code >> 4) & 7)) - MU_BIAS;
  return code & 0x80 ? 0 - magnitude : magnitude;
}

export function encodeALaw(sample: number): number {
  const magnitude = sample < 0 ? ~sample : sample;
  const segment = Math.max(0, 24 - Math.clz32(magnitude));
  const step = (magnitude >> (Math.max(segment, 1) + 3)) & 0x0f;
  return ((sample < 0 ? 0 : 0x80) | (segment << 4) | step) ^ 0x55;
}

export function decodeALaw(byte: number): number {
  const code = byte ^ 0x55;
  const segment = (code >> 4) & 7;
  const middle = ((code & 0x0f) << 4) + 8;
  const magnitude = segment === 0 ? middle : (middle + 0x100) << (segment - 1);
  return code & 0x80 ? magnitude : -magnitude;
}
