import { createCipheriv } from 'node:crypto';
import type { SrtpSuite } from '../description.ts';

export interface Suite {
  readonly aead: boolean;
  readonly keyBytes: 16 | 32;
  readonly saltBytes: number;
  readonly rtpTagBytes: number;
  /** The 32-bit suite shortens only RTP's tag (RFC 4568 §6.2.2). */
  readonly rtcpTagBytes: number;
  /** Its DTLS-SRTP protection profile (RFC 5764 §4.1.2, RFC 7714 §14.2), if Weir offers it there. */
  readonly profile?: number;
}

const GCM = { aead: true, saltBytes: 12, rtpTagBytes: 16, rtcpTagBytes: 16 };
const CM_80 = { aead: false, saltBytes: 14, rtpTagBytes: 10, rtcpTagBytes: 10 };
const CM_32 = { ...CM_80, rtpTagBytes: 4 };

export const SUITES: Readonly<Record<SrtpSuite, Suite>> = {
  AEAD_AES_128_GCM: { ...GCM, keyBytes: 16, profile: 7 },
  AEAD_AES_256_GCM: { ...GCM, keyBytes: 32, profile: undefined },
  AES_CM_128_HMAC_SHA1_80: { ...CM_80, keyBytes: 16, profile: 1 },
  AES_CM_128_HMAC_SHA1_32: { ...CM_32, keyBytes: 16, profile: 2 },
  AES_256_CM_HMAC_SHA1_80: { ...CM_80, keyBytes: 32, profile: undefined },
  AES_256_CM_HMAC_SHA1_32: { ...CM_32, keyBytes: 32, profile: undefined },
};

/** The length of a master key and its salt together. */
export function masterBytes(name: SrtpSuite): number {
  return SUITES[name].keyBytes + SUITES[name].saltBytes;
}

export interface SessionKeys {
  readonly cipher: Buffer;
  readonly salt: Buffer;
  /** Empty in an AEAD suite. */
  readonly auth: Buffer;
}

/**
 * Derives the session keys (RFC 3711 §4.3, RFC 6188 §3), with a key derivation rate of zero. `master` is the
 * key followed by the salt.
 */
export function deriveKeys(suite: Suite, master: Buffer, isRtcp: boolean): SessionKeys {
  const { keyBytes } = suite;
  const derive = (label: number, length: number): Buffer => {
    const iv = Buffer.alloc(16);
    master.copy(iv, 0, keyBytes);
    iv.writeUInt8(iv.readUInt8(7) ^ (isRtcp ? label + 3 : label), 7);
    return createCipheriv(`aes-${8 * keyBytes}-ctr`, master.subarray(0, keyBytes), iv).update(
      Buffer.alloc(length),
    );
  };
  return {
    cipher: derive(0, keyBytes),
    auth: derive(1, suite.aead ? 0 : 20),
    salt: derive(2, suite.saltBytes),
  };
}
