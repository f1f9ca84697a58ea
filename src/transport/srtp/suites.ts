import { createCipheriv } from 'node:crypto';
import type { SrtpSuite } from '../description.ts';

export const KEY_BYTES = 16;

export interface Suite {
  readonly aead: boolean;
  readonly saltBytes: number;
  readonly rtpTagBytes: number;
  /** The 32-bit suite shortens only RTP's tag (RFC 4568 §6.2.2). */
  readonly rtcpTagBytes: number;
  /** Its DTLS-SRTP protection profile (RFC 5764 §4.1.2, RFC 7714 §14.2). */
  readonly profile: number;
}

export const SUITES: Readonly<Record<SrtpSuite, Suite>> = {
  AEAD_AES_128_GCM: { aead: true, saltBytes: 12, rtpTagBytes: 16, rtcpTagBytes: 16, profile: 7 },
  AES_CM_128_HMAC_SHA1_80: { aead: false, saltBytes: 14, rtpTagBytes: 10, rtcpTagBytes: 10, profile: 1 },
  AES_CM_128_HMAC_SHA1_32: { aead: false, saltBytes: 14, rtpTagBytes: 4, rtcpTagBytes: 10, profile: 2 },
};

export interface SessionKeys {
  readonly cipher: Buffer;
  readonly salt: Buffer;
  /** Empty in an AEAD suite. */
  readonly auth: Buffer;
}

/** RFC 3711 §4.3, with a key derivation rate of zero. `master` is the key followed by the salt. */
export function deriveKeys(suite: Suite, master: Buffer, isRtcp: boolean): SessionKeys {
  const derive = (label: number, length: number): Buffer => {
    const iv = Buffer.alloc(16);
    master.copy(iv, 0, KEY_BYTES);
    iv.writeUInt8(iv.readUInt8(7) ^ (isRtcp ? label + 3 : label), 7);
    return createCipheriv('aes-128-ctr', master.subarray(0, KEY_BYTES), iv).update(Buffer.alloc(length));
  };
  return {
    cipher: derive(0, KEY_BYTES),
    auth: derive(1, suite.aead ? 0 : 20),
    salt: derive(2, suite.saltBytes),
  };
}
