import { Refusal } from '../base/refusal.ts';
import { loadAddon } from '../native/addon.ts';
import type { DtlsAddon } from './dtls/addon.ts';
import type { SrtpAddon } from './srtp/cipher.ts';

/** The addon's ciphers. It is asked for only by secure links, so plain ones work without it. */
export function requireCrypto(): SrtpAddon & DtlsAddon {
  const { addon, reason } = loadAddon<SrtpAddon & DtlsAddon>();
  if (addon) return addon;
  throw new Refusal('invalid', `SRTP and WebRTC need Weir's native addon, which is not loaded: ${reason}`);
}
