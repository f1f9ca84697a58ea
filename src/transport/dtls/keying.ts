import type { DropReason } from '../../base/drops.ts';
import type { Datagram } from '../../wire/datagram.ts';
import { requireCrypto } from '../crypto.ts';
import type { DtlsDescription } from '../description.ts';
import { DROP } from '../drops.ts';
import type { SrtpContext, SrtpKeys } from '../srtp/session.ts';
import type { Address } from '../udp/address.ts';
import { Association } from './association.ts';
import { fingerprintsToCheck } from './fingerprints.ts';
import { isWellFramed } from './records.ts';
import type { DtlsTunnel } from './tunnel.ts';

export interface KeyingUser {
  readonly tunnel: DtlsTunnel;
  /** With no `to`, to where the link's media goes. */
  sendDtls(datagram: Buffer, to: Address | undefined): void;
  /** `peer` is where the verified handshake came from. */
  onKeys(peer: Address | undefined): void;
  fail(cause: string): void;
}

/** Keys in base64, with the role and fingerprints under which they were agreed. */
export interface StoredKeys {
  terms: string;
  suite: SrtpKeys['suite'];
  local: string;
  remote: string;
}

/** A link's DTLS: the association that its signalling calls for at the moment. */
export class DtlsKeying {
  /** From the present association, once it is connected. */
  keys: SrtpKeys | undefined;
  private association: Association | undefined;
  private terms = '';
  /** During a handshake, replies go to where its packets come from: nothing may have latched yet. */
  private peer: Address | undefined;

  constructor(
    private readonly context: SrtpContext,
    private readonly user: KeyingUser,
  ) {}

  /** An offer from Weir names no role, and leaves the association as it is until the answer. */
  update({ identity, role, fingerprints }: DtlsDescription): void {
    const expected = fingerprintsToCheck(fingerprints);
    const isClient = role === 'client';
    if (!role || !expected || this.association?.serves(isClient, expected)) return;
    const terms = [role, ...fingerprints.map(({ value }) => value).sort()].join(' ');
    if (this.keys && terms === this.terms) return;
    this.terms = terms;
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
        onFailure: (cause) => user.fail(cause),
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
      suite: keys.suite,
      local: keys.local.toString('base64'),
      remote: keys.remote.toString('base64'),
    };
  }

  /** Goes on after a restart with the keys alone. SRTP needs no more, and the peer sees no new handshake. */
  resume({ terms, suite, local, remote }: StoredKeys): void {
    this.user.tunnel.lost = true;
    this.terms = terms;
    this.keys = { suite, local: Buffer.from(local, 'base64'), remote: Buffer.from(remote, 'base64') };
  }

  /** There is now somewhere to send to. */
  start(): void {
    this.association?.start();
  }

  /** Returns why the datagram was dropped, if it was. One that outruns the answer will be sent again. */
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
