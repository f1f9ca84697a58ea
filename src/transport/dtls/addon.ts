export type DtlsHandle = { readonly brand: 'dtls' };

/** What a step gave. */
export interface DtlsProgress {
  /** To be sent. */
  datagrams: Buffer[];
  /** Records of application data. */
  data: Buffer[];
  /** Milliseconds until a step with no input would retransmit. */
  timeout?: number;
  /** Once, as the handshake ends: the protection profile, and the exporter's output (RFC 5764 §4.2). */
  profile?: number;
  keyingMaterial?: Buffer;
  /** Why the association is over. */
  error?: string;
  /** The peer's certificate matched no fingerprint. */
  impostor?: true;
}

/** What src/native/dtls.cc exports. */
export interface DtlsAddon {
  isDtlsIdentity(certificate: string, privateKey: string): boolean;
  /** `digests` are the acceptable fingerprints, end to end. */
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
  /** Frees it, and returns any close_notify to send. */
  closeDtls(handle: DtlsHandle): Buffer[];
}
