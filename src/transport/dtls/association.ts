import type { Drops } from '../../base/drops.ts';
import type { Timeline, Timer } from '../../base/timeline.ts';
import type { DtlsDescription, SrtpSuite } from '../description.ts';
import { DROP } from '../drops.ts';
import type { SrtpKeys } from '../srtp/session.ts';
import { SUITES } from '../srtp/suites.ts';
import type { DtlsAddon, DtlsHandle } from './addon.ts';
import type { Fingerprints } from './fingerprints.ts';

const HANDSHAKE_MS = 30_000;
/**
 * The shortest wait for a retransmission. OpenSSL uses its own clock, so a timer that fires early would
 * otherwise spin.
 */
const MIN_RETRY_MS = 20;
const NOTHING = new Uint8Array(0);

export interface AssociationUser {
  readonly timeline: Timeline;
  readonly drops: Drops;
  send(datagram: Buffer): void;
  onKeys(keys: SrtpKeys): void;
  onRecord(record: Buffer): void;
  onFailure(cause: string, timedOut: boolean): void;
}

/** One DTLS 1.2 association, which keys SRTP (RFC 5764) and carries SCTP (RFC 8261). */
export class Association {
  private handle: DtlsHandle | undefined;
  private started = false;
  private keyed = false;
  private readonly retry: Timer;
  private readonly deadline: Timer;

  constructor(
    private readonly addon: DtlsAddon,
    private readonly user: AssociationUser,
    { certificate, privateKey }: DtlsDescription['identity'],
    private readonly isClient: boolean,
    private readonly peer: Fingerprints,
  ) {
    this.handle = addon.createDtls(certificate, privateKey, isClient, peer.hash, Buffer.concat(peer.digests));
    this.retry = user.timeline.timer(() => this.step(NOTHING));
    this.deadline = user.timeline.timer(() =>
      this.fail(`The DTLS handshake did not finish within ${HANDSHAKE_MS / 1000} s`, true),
    );
    this.deadline.after(HANDSHAKE_MS);
  }

  get connected(): boolean {
    return this.keyed && this.handle !== undefined;
  }

  /**
   * Whether this association has the given role and fingerprints. A change in either calls for a new one (RFC
   * 8842 §3.1).
   */
  serves(isClient: boolean, { digests }: Fingerprints): boolean {
    const known = (digest: Buffer) => this.peer.digests.some((own) => own.equals(digest));
    return isClient === this.isClient && digests.length === this.peer.digests.length && digests.every(known);
  }

  /** Starts the handshake if Weir is the client. Call it once the peer's address is known. */
  start(): void {
    if (this.started) return;
    this.started = true;
    if (this.isClient) this.step(NOTHING);
  }

  step(datagram: Uint8Array): void {
    if (!this.handle) return;
    const { user } = this;
    const { datagrams, data, timeout, profile, keyingMaterial, error, impostor } = this.addon.stepDtls(
      this.handle,
      datagram,
    );
    for (const bytes of datagrams) user.send(bytes);
    if (timeout === undefined) this.retry.cancel();
    else this.retry.after(Math.max(timeout, MIN_RETRY_MS));

    if (impostor) {
      user.drops.count(DROP['dtls-wrong-fingerprint']);
      this.fail("The peer's DTLS certificate does not match its signalled fingerprint");
    } else if (error) {
      this.fail(error);
    } else if (keyingMaterial) {
      this.finish(profile, keyingMaterial);
    }
    for (const record of data) if (this.handle) user.onRecord(record);
  }

  write(record: Buffer): void {
    if (this.handle) for (const bytes of this.addon.writeDtls(this.handle, record)) this.user.send(bytes);
  }

  /**
   * Ends the association. Pass false for `notify` if the peer has started another, which a close_notify alert
   * could end.
   */
  close(notify: boolean): void {
    this.retry.cancel();
    this.deadline.cancel();
    if (!this.handle) return;
    const alerts = this.addon.closeDtls(this.handle);
    this.handle = undefined;
    if (notify) for (const alert of alerts) this.user.send(alert);
  }

  private finish(profile: number | undefined, material: Buffer): void {
    const suite = (Object.keys(SUITES) as SrtpSuite[]).find(
      (name) => profile !== undefined && SUITES[name].profile === profile,
    );
    if (!suite) {
      this.fail('The DTLS peer has no SRTP protection profile in common with Weir');
      return;
    }
    // The material holds both keys and then both salts, with the client's before the server's
    // (RFC 5764 §4.2).
    const { keyBytes, saltBytes } = SUITES[suite];
    const master = (side: number) =>
      Buffer.concat([
        material.subarray(side * keyBytes).subarray(0, keyBytes),
        material.subarray(2 * keyBytes + side * saltBytes).subarray(0, saltBytes),
      ]);
    this.deadline.cancel();
    this.keyed = true;
    this.user.onKeys({ suite, local: master(this.isClient ? 0 : 1), remote: master(this.isClient ? 1 : 0) });
  }

  private fail(cause: string, timedOut = false): void {
    this.close(true);
    this.user.onFailure(cause, timedOut);
  }
}
