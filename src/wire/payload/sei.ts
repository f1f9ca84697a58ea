const RECOVERY_POINT = 6;

/**
 * Whether the SEI messages in `bytes[start, end)` include a recovery point (H.264 §7.3.2.3.1 and §D.2.8, H.265
 * §7.3.5 and §D.3.8).
 */
export function hasRecoveryPoint(bytes: Uint8Array, start: number, end: number): boolean {
  // Each message is a type, a size and that many bytes. In the first two, 0xff means that more is to be added.
  let isType = true;
  let number = 0;
  let toSkip = 0;
  for (let at = start; at < end; at++) {
    const byte = bytes[at] as number;
    const preventsEmulation = byte === 3 && at >= start + 2 && bytes[at - 1] === 0 && bytes[at - 2] === 0;
    if (preventsEmulation) continue;
    if (toSkip > 0) {
      toSkip--;
      continue;
    }
    number += byte;
    if (byte === 0xff) continue;
    if (isType && number === RECOVERY_POINT) return true;
    if (!isType) toSkip = number;
    isType = !isType;
    number = 0;
  }
  return false;
}
