/** A 64-bit NTP timestamp: whole seconds since 1900, and a fraction in units of 2^-32 s (RFC 3550 §4). */
export interface NtpTime {
  seconds: number;
  fraction: number;
}

/** The seconds from 1900 to 1970. */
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

/**
 * Returns the middle 32 bits of an NTP time, the form in which reports echo it (LSR, and LRR in RFC 3611).
 */
export function compactNtp(time: NtpTime): number {
  return ((time.seconds << 16) | (time.fraction >>> 16)) >>> 0;
}

/** Converts milliseconds to units of 1/65536 s, which the DLSR and DLRR fields of reports use. */
export function toCompactDelay(ms: number): number {
  return Math.min(Math.round(ms * 65.536), 0xffff_ffff);
}

export function fromCompactDelay(units: number): number {
  return units / 65.536;
}
