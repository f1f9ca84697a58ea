import type { DropReason } from '../../base/drops.ts';
import type { Datagram } from '../../wire/datagram.ts';
import { requireCrypto } from '../crypto.ts';
import type { DtlsDescription, TransportDescription } from '../description.ts';
import { DROP } from '../drops.ts';
import type { SrtpContext, SrtpKeys } from '../srtp/session.ts';
import type { Address } from '../udp/address.ts';
import { Association } from './association.ts';
import { type Fingerprints, fingerprintsToCheck } from './fingerprints.ts';
import { isWellFramed } from './records.ts';
import type { DtlsTunnel } from './tunnel.ts';

type Addressing = Pick<TransportDescription, 'remote' | 'latch'>;

export interface KeyingUser {
  readonly tunnel: DtlsTunnel;
  /** Sends a DTLS datagram. If `to` is undefined, it goes where the transport's media goes. */
  sendDtls(datagram: Buffer, to: Address | undefined): void;
  /**
   * Called when the SRTP keys are ready, or are gone. `peer` is the address that the verified handshake came
   * from.
   */
  onKeys(peer: Address | undefined): void;
  fail(cause: string): void;
}

/**
 * SRTP keys as they are stored, in base64. `terms` holds the role and the fingerprints under which they were
 * agreed.
 */
export interface StoredKeys {
  terms: string;
  address?: string;
  suite: SrtpKeys['suite'];
  local: string;
  remote: string;
}

/** Keys a transport's SRTP by DTLS, and replaces the association when renegotiation calls for a new one. */
export class DtlsKeying {
  /** The present association's SRTP keys, once its handshake has finished. */
  keys: SrtpKeys | undefined;
  private association: Association | undefined;
  private terms = '';
  /** Without ICE, the signalled address for which the association was made. */
  private address: string | undefined;
  private anyoneMayConnect = false;
  /**
   * The source of the handshake in progress. Replies go there, because no address may have been latched yet.
   */
  private peer: Address | undefined;

  constructor(
    private readonly context: SrtpContext,
    private readonly user: KeyingUser,
  ) {}

  /**
   * Applies a new description. Weir's own offer names no role, so the association stays as it is until the
   * answer. Without ICE, a change in the peer's signalled address means a new association (RFC 8842 §4).
   */
  update({ identity, role, fingerprints }: DtlsDescription, { remote, latch }: Addressing): void {
    const address = remote && `${remote.address} ${remote.port}`;
    this.anyoneMayConnect = latch === 'nat' && role === 'server';
    const expected = fingerprintsToCheck(fingerprints);
    const isClient = role === 'client';
    if (!role || !expected) return;
    const moved = (address ?? this.address) !== (this.address ?? address);
    this.address = address ?? this.address;
    if (!moved && this.association?.serves(isClient, expected)) return;
    const terms = [role, ...fingerprints.map(({ value }) => value).sort()].join(' ');
    if (!moved && this.keys && terms === this.terms) return;
    this.terms = terms;
    this.connect(identity, isClient, expected);
  }

  private connect(identity: DtlsDescription['identity'], isClient: boolean, expected: Fingerprints): void {
    const { context, user } = this;
    this.association?.close(false);
    this.peer = this.keys = undefined;
    user.tunnel.lost = false;
    const association: Association = new Association(
      requireCrypto(),
      {
        timeline: context.timeline,
        drops: context.drops,
        send: (datagram) => user.sendDtls(datagram, this.peer),
        onKeys: (keys) => {
          const { peer } = this;
          this.peer = undefined;
          this.keys = keys;
          user.onKeys(peer);
          user.tunnel.attach(association);
        },
        onRecord: (record) => user.tunnel.deliver(record),
        onFailure: (cause, timedOut) => {
          // Without ICE, signalling decides when the leg ends. A phone that hangs up may be followed by
          // another, as in a transfer, and a failed handshake may have been a stranger's. Either way Weir
          // waits for the next.
          const mayRetry = this.address !== undefined && (this.keys !== undefined || this.anyoneMayConnect);
          if (timedOut || !mayRetry) return user.fail(cause);
          this.connect(identity, isClient, expected);
          user.onKeys(undefined);
        },
      },
      identity,
      isClient,
      expected,
    );
    this.association = association;
  }

  save(): StoredKeys | undefined {
    const { terms, keys } = this;
    if (!keys?.remote) return undefined;
    return {
      terms,
      address: this.address,
      suite: keys.suite,
      local: keys.local.toString('base64'),
      remote: keys.remote.toString('base64'),
    };
  }

  /**
   * Restores the SRTP keys after a restart, without a DTLS association. Media needs no more, so the peer sees
   * no new handshake.
   */
  resume({ terms, address, suite, local, remote }: StoredKeys): void {
    this.user.tunnel.lost = true;
    this.terms = terms;
    this.address = address;
    this.keys = { suite, local: Buffer.from(local, 'base64'), remote: Buffer.from(remote, 'base64') };
  }

  /** Starts the handshake if Weir is the client. Call it once the peer's address is known. */
  start(): void {
    this.association?.start();
  }

  /**
   * Handles a DTLS datagram, and returns the reason if it is dropped. One that comes before the answer is
   * dropped, and the peer will repeat it.
   */
  receive({ memory, start, end }: Datagram, source: Address): DropReason | undefined {
    const { association } = this;
    if (!association) return DROP['unserved-dtls'];
    const bytes = memory.bytes.subarray(start, end);
    if (!isWellFramed(bytes)) return DROP['malformed-dtls'];
    if (!this.keys) this.peer = source.clone();
    association.step(bytes);
    return undefined;
  }

  close(): void {
    this.association?.close(true);
    this.association = undefined;
  }
}
