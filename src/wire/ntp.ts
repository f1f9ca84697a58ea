/** A 64-bit NTP timestamp: seconds since 1900, and 2^-32 s (RFC 3550 §4). */
export interface NtpTime {
  seconds: number;
  fraction: number;
}

const UNIX_EPOCH = 2_208_988_800;

export function toNtp(unixMs: number): NtpTime {
  const seconds = Math.floor(unixMs / 1000);
  const fraction = Math.floor(((unixMs - seconds * 1000) / 1000) * 2 ** 32);
  return { seconds: (seconds + UNIX_EPOCH) >>> 0, fraction };
}

export function addToNtp(time: NtpTime, ms: number): NtpTime {
  const fraction = time.fraction + Math.round((ms / 1000) * 2 ** 32);
  return { seconds: (time.seconds + Math.floor(fraction / 2 ** 32)) >>> 0, fraction: fraction >>> 0 };
}

/** The middle 32 bits, which LSR and LRR echo. */
export function compactNtp(time: NtpTime): number {
  return ((time.seconds << 16) | (time.fraction >>> 16)) >>> 0;
}

/** Milliseconds in the 1/65536 s of DLSR and DLRR. */
export function toCompactDelay(ms: number): number {
  return Math.min(Math.round(ms * 65.536), 0xffff_ffff);
}

export function fromCompactDelay(units: number): number {
  return units / 65.536;
}
