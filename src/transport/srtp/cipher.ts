import { deriveKeys, type Suite } from './suites.ts';

/** What src/native/srtp.cc exports. A context is one session key's cipher, for RTP or for RTCP. */
export interface SrtpAddon {
  createSrtpContext(isRtcp: boolean, tagBytes: number, key: Buffer, salt: Buffer, authKey: Buffer): number;
  freeSrtpContext(context: number): void;
  /** Verifies, then decrypts in place. Returns the packet's new end; or -1, leaving the packet as it was. */
  unprotectSrtp(context: number, bytes: Buffer, start: number, end: number, rollover: number): number;
}

/** The two native contexts that one master key gives. */
export class Cipher {
  readonly rtp: number;
  readonly rtcp: number;

  constructor(
    readonly addon: SrtpAddon,
    readonly suite: Suite,
    private readonly master: Buffer,
  ) {
    this.rtp = this.create(false, suite.rtpTagBytes);
    this.rtcp = this.create(true, suite.rtcpTagBytes);
  }

  uses(suite: Suite, master: Buffer): boolean {
    return suite === this.suite && master.equals(this.master);
  }

  free(): void {
    this.addon.freeSrtpContext(this.rtp);
    this.addon.freeSrtpContext(this.rtcp);
  }

  private create(isRtcp: boolean, tagBytes: number): number {
    const { cipher, salt, auth } = deriveKeys(this.suite, this.master, isRtcp);
    return this.addon.createSrtpContext(isRtcp, tagBytes, cipher, salt, auth);
  }
}
