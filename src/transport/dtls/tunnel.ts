import type { Drops } from '../../base/drops.ts';
import { DROP } from '../drops.ts';
import type { Tunnel, TunnelReceiver } from '../transport.ts';
import type { Association } from './association.ts';

/**
 * Carries a transport's application data. It stays the same object when the DTLS association under it is
 * replaced.
 */
export class DtlsTunnel implements Tunnel {
  receiver: TunnelReceiver | undefined;
  lost = false;
  private association: Association | undefined;

  constructor(private readonly drops: Drops) {}

  get open(): boolean {
    return this.association?.connected ?? false;
  }

  send(record: Buffer): void {
    this.association?.write(record);
  }

  /** Switches to an association whose handshake has just finished. */
  attach(association: Association): void {
    this.association = association;
    this.receiver?.onOpen();
  }

  deliver(record: Buffer): void {
    if (this.receiver) this.receiver.onRecord(record);
    else this.drops.count(DROP['dtls-application-data']);
  }
}
