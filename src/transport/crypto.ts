import { Refusal } from '../base/refusal.ts';
import { loadAddon } from '../native/addon.ts';
import type { DtlsAddon } from './dtls/addon.ts';
import type { SrtpAddon } from './srtp/cipher.ts';

/**
 * Returns the addon's SRTP and DTLS, or refuses. Only secure transports call this, so plain ones work without
 * the addon.
 */
export function requireCrypto(): SrtpAddon & DtlsAddon {
  const { addon, reason } = loadAddon<SrtpAddon & DtlsAddon>();
  if (addon) return addon;
  throw new Refusal('invalid', `SRTP and WebRTC need Weir's native addon, which is not loaded: ${reason}`);
}
