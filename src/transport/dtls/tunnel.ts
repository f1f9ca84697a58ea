import type { Drops } from '../../base/drops.ts';
import { DROP } from '../drops.ts';
import type { Tunnel, TunnelReceiver } from '../transport.ts';
import type { Association } from './association.ts';

/** A link's application data. It outlives the DTLS associations that carry it. */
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

  /** The association's handshake is over. */
  attach(association: Association): void {
    this.association = association;
    this.receiver?.onOpen();
  }

  deliver(record: Buffer): void {
    if (this.receiver) this.receiver.onRecord(record);
    else this.drops.count(DROP['dtls-application-data']);
  }
}
