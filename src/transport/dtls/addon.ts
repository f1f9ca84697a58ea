export type DtlsHandle = { readonly brand: 'dtls' };

/** The result of one call of `stepDtls`. */
export interface DtlsProgress {
  /** The datagrams to send to the peer. */
  datagrams: Buffer[];
  /** The records of application data that were received. */
  data: Buffer[];
  /** Milliseconds until a step with no input would retransmit. */
  timeout?: number;
  /**
   * The SRTP protection profile and the exported keying material (RFC 5764 §4.2). They are given once, when
   * the handshake ends.
   */
  profile?: number;
  keyingMaterial?: Buffer;
  /** Why the association has ended, if it has. */
  error?: string;
  /** Set if the peer's certificate matched no fingerprint. */
  impostor?: true;
}

/** What src/native/dtls.cc exports. */
export interface DtlsAddon {
  isDtlsIdentity(certificate: string, privateKey: string): boolean;
  /** Creates an association. `digests` holds the acceptable fingerprints, concatenated. */
  createDtls(
    certificate: string,
    privateKey: string,
    isClient: boolean,
    hash: string,
    digests: Buffer,
  ): DtlsHandle;
  /** Takes in a datagram. With an empty one, it starts the handshake or retransmits if that is due. */
  stepDtls(handle: DtlsHandle, datagram: Uint8Array): DtlsProgress;
  /** Protects a record of application data, and returns the datagrams to send. */
  writeDtls(handle: DtlsHandle, record: Uint8Array): Buffer[];
  /** Frees the association, and returns any close_notify alert to send. */
  closeDtls(handle: DtlsHandle): Buffer[];
}
