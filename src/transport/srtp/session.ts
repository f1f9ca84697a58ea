import type { DropReason, Drops } from '../../base/drops.ts';
import type { Timeline } from '../../base/timeline.ts';
import type { Datagram } from '../../wire/datagram.ts';
import type { SrtpSuite } from '../description.ts';
import { DROP } from '../drops.ts';
import type { Outbox } from '../udp/outbox.ts';
import { Cipher, type SrtpAddon } from './cipher.ts';
import type { Ledgers } from './ledgers.ts';
import { SrtpReceiver } from './receiver.ts';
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
  receiver: SrtpReceiver | undefined;
  private old: SrtpReceiver | undefined;
  private oldUntil = 0;

  constructor(
    private readonly addon: SrtpAddon,
    private readonly context: SrtpContext,
  ) {}

  setKeys({ suite: name, local, remote }: SrtpKeys): void {
    const { ledgers, drops, timeline } = this.context;
    const suite = SUITES[name];
    this.suite = name;
    // The ledgers are looked up even if the keys stay, so that those in use are never the least recently used.
    const sent = ledgers.out(local);
    const received = remote && ledgers.in(remote);
    if (!this.sender?.cipher.uses(suite, local)) {
      this.stopSending();
      this.sender = new SrtpSender(new Cipher(this.addon, suite, local), sent, drops, ledgers.checkpoint);
    }
    if (received && !this.receiver?.cipher.uses(suite, remote)) {
      this.old?.cipher.free();
      this.old = this.receiver;
      this.oldUntil = timeline.now + OLD_KEY_MS;
      this.receiver = new SrtpReceiver(new Cipher(this.addon, suite, remote), received, ledgers.checkpoint);
    }
  }

  /** Decrypts in place, or returns why the packet is to be dropped. */
  unprotect(datagram: Datagram, isRtcp: boolean): DropReason | undefined {
    const { receiver, old } = this;
    if (!receiver) return DROP['srtp-no-key'];
    const refused = isRtcp ? receiver.unprotectRtcp(datagram) : receiver.unprotectRtp(datagram, old?.ledger);
    if (!refused || !old || this.context.timeline.now >= this.oldUntil) return refused;
    return (isRtcp ? old.unprotectRtcp(datagram) : old.unprotectRtp(datagram, undefined)) && refused;
  }

  /** Forgets every key. */
  clear(): void {
    this.stopSending();
    this.receiver?.cipher.free();
    this.old?.cipher.free();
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
