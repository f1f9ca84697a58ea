const HEADER = 13;
/** The bytes of AES-GCM's explicit nonce and tag (RFC 5288 §3). */
const AEAD_OVERHEAD = 24;

/**
 * Whether a datagram is whole records, none of them empty (RFC 6347 §4.1). OpenSSL takes a record that is
 * too short to authenticate for a fatal error, so one forged datagram could otherwise end a call.
 */
export function isWellFramed(datagram: Buffer): boolean {
  let at = 0;
  while (at + HEADER <= datagram.length) {
    const encrypted = datagram.readUInt16BE(at + 3) > 0;
    const length = datagram.readUInt16BE(at + 11);
    if (length <= (encrypted ? AEAD_OVERHEAD : 0)) return false;
    at += HEADER + length;
  }
  return at === datagram.length;
}
