import type { DropReason, Drops } from '../../base/drops.ts';
import type { Timeline } from '../../base/timeline.ts';
import type { Datagram } from '../../wire/datagram.ts';
import type { SrtpSuite } from '../description.ts';
import { DROP } from '../drops.ts';
import type { Outbox } from '../udp/outbox.ts';
import { Cipher, type SrtpAddon } from './cipher.ts';
import type { Ledgers } from './ledgers.ts';
import { MkiReceiver } from './mki-receiver.ts';
import { type Receiver, SrtpReceiver } from './receiver.ts';
import { SrtpSender } from './sender.ts';
import { SUITES } from './suites.ts';

/** A peer goes on using its old key until the signalling has reached it. */
const OLD_KEY_MS = 10_000;

/** Master keys, each followed by its salt. */
export interface SrtpKeys {
  suite: SrtpSuite;
  local: Buffer;
  /** If it is absent, the present key stays. */
  remote?: Buffer;
  /** All the peer's keys, if it names them by MKI. */
  remoteMkiKeys?: { key: Buffer; mki: Buffer }[];
}

export interface SrtpContext {
  readonly timeline: Timeline;
  readonly outbox: Outbox;
  readonly drops: Drops;
  readonly ledgers: Ledgers;
}

/** One RTP transport's SRTP in both directions, through changes of key. */
export class SrtpSession {
  suite: SrtpSuite | undefined;
  sender: SrtpSender | undefined;
  /** Whether the last packet that was accepted was out of order, or under the previous key. */
  wasLate = false;
  private receiver: Receiver | undefined;
  private old: Receiver | undefined;
  private oldUntil = 0;
  /** The suite and keys that `receiver` was made from. */
  private receiverKeys = '';

  constructor(
    private readonly addon: SrtpAddon,
    private readonly context: SrtpContext,
  ) {}

  setKeys({ suite: name, local, remote, remoteMkiKeys }: SrtpKeys): void {
    const { ledgers, drops, timeline } = this.context;
    const suite = SUITES[name];
    this.suite = name;
    // The ledgers are looked up even if the keys stay, so that those in use are never the least recently
    // used.
    const sent = ledgers.out(local);
    const received = remote && ledgers.in(remote);
    if (!this.sender?.cipher.uses(suite, local)) {
      this.stopSending();
      this.sender = new SrtpSender(new Cipher(this.addon, suite, local), sent, drops, ledgers.checkpoint);
    }
    const keys = JSON.stringify([name, remote, remoteMkiKeys]);
    if (received && (!this.receiver || keys !== this.receiverKeys)) {
      this.old?.free();
      this.old = this.receiver;
      this.oldUntil = timeline.now + OLD_KEY_MS;
      this.receiverKeys = keys;
      const receiverFor = (key: Buffer) =>
        new SrtpReceiver(new Cipher(this.addon, suite, key), received, ledgers.checkpoint);
      const named = remoteMkiKeys?.map(({ key, mki }) => ({ mki, receiver: receiverFor(key) }));
      this.receiver = named ? new MkiReceiver(received, named) : receiverFor(remote);
    }
  }

  /** Decrypts in place, or returns why the packet is to be dropped. */
  unprotect(datagram: Datagram, isRtcp: boolean): DropReason | undefined {
    const { receiver, old } = this;
    if (!receiver) return DROP['srtp-no-key'];
    const refused = isRtcp ? receiver.unprotectRtcp(datagram) : receiver.unprotectRtp(datagram, old?.ledger);
    this.wasLate = refused !== undefined || receiver.wasLate;
    if (!refused || !old || this.context.timeline.now >= this.oldUntil) return refused;
    return (isRtcp ? old.unprotectRtcp(datagram) : old.unprotectRtp(datagram, undefined)) && refused;
  }

  /** Forgets every key. */
  clear(): void {
    this.stopSending();
    this.receiver?.free();
    this.old?.free();
    this.receiverKeys = '';
    this.receiver = this.old = this.suite = undefined;
  }

  private stopSending(): void {
    if (!this.sender) return;
    // Queued packets refer to the context by a number that is about to be given to another key.
    this.context.outbox.flush();
    this.sender.cipher.free();
    this.sender = undefined;
  }
}
