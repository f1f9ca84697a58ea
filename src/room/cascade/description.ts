/** One end of the trunk between a room's primary relay and one of its secondaries. */
export interface TrunkDescription {
  /**
   * The secondary's number, from 1 to 255. The primary assigns it, and it is the relay's byte in the SSRCs on
   * trunks.
   */
  relay: number;
  end: 'primary' | 'secondary';
  /**
   * SRTP master keys and salts for AEAD_AES_128_GCM, in base64. They serve this one trunk, and are never
   * stored.
   */
  localKey: string;
  remoteKey: string;
  /** Absent until the other end has a port. */
  remote?: { address: string; port: number };
}
