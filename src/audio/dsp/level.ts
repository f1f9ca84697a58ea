/** The level of digital silence (RFC 6464 §3). */
export const SILENT = 127;

/** The level of `samples[start, end)` in -dBov: 0 for a full-scale square wave, up to {@link SILENT}. */
export function levelOf(samples: Float32Array, start = 0, end = samples.length): number {
  let energy = 0;
  for (let i = start; i < end; i++) energy += (samples[i] as number) * (samples[i] as number);
  if (energy === 0) return SILENT;
  return Math.max(0, Math.min(SILENT, Math.round(-10 * Math.log10(energy / (end - start)))));
}
