import { dropReasons } from '../base/drops.ts';
import { counter, type Series } from '../base/meter.ts';
import type { RtpTransport, RtpTransportListener } from '../transport/transport.ts';
import type { Datagram } from '../wire/datagram.ts';
import type { OpaqueDescription } from './description.ts';
import type { LegState } from './state.ts';

const DROP = dropReasons('no-opaque-peer');

const RELAYED = counter(
  'weir_opaque_packets_total',
  'Datagrams relayed on m-lines that Weir does not understand, such as T.38.',
);

/**
 * One leg's end of an m-line that Weir does not understand, such as T.38. Its datagrams go to `peer`
 * unchanged.
 */
export class OpaqueFlow implements RtpTransportListener {
  /** The other leg's end. The room sets it. */
  peer: OpaqueFlow | undefined;
  received = 0;
  sent = 0;
  private readonly relayed: Series;

  constructor(
    readonly leg: LegState,
    public description: OpaqueDescription,
    readonly transport: RtpTransport,
  ) {
    this.relayed = leg.meter.series(RELAYED);
  }

  onRtp(datagram: Datagram): boolean {
    return this.receive(datagram, false);
  }

  onRtcp(datagram: Datagram): boolean {
    return this.receive(datagram, true);
  }

  onReady(): void {}

  stats(): { flow: string; peer?: string; received: number; sent: number } {
    return { flow: this.description.flow, peer: this.peer?.leg.id, received: this.received, sent: this.sent };
  }

  private receive(datagram: Datagram, onRtcpPort: boolean): boolean {
    if (!this.leg.limits.admitRtp(true)) return false;
    this.leg.hear(datagram.arrival);
    this.received++;
    // RTCP flows both ways whatever the m-line's direction (RFC 3264 §5.1).
    const isWanted = onRtcpPort || (this.description.receive && this.peer?.description.send);
    if (!isWanted || !this.peer?.send(datagram, onRtcpPort)) this.leg.drop(DROP['no-opaque-peer']);
    // The source latches even so: the other leg's answer may still be on its way.
    return true;
  }

  private send({ memory, start, end }: Datagram, onRtcpPort: boolean): boolean {
    const { transport } = this;
    if (!transport.ready) return false;
    if (onRtcpPort) transport.sendRtcp(memory.bytes.subarray(start, end), 0);
    else {
      const { outbox } = this.leg;
      outbox.memory.put(outbox.cursor, memory, start, end);
      transport.sendRtp(end - start, 0, false);
    }
    this.sent++;
    this.relayed.value++;
    return true;
  }
}
