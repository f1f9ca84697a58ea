import { randomInt } from 'node:crypto';
import { Address } from '../../transport/udp/address.ts';
import type { Network } from '../../transport/udp/network.ts';
import type { Socket } from '../../transport/udp/sockets.ts';
import { type Datagram, type Ecn, NOT_ECT } from '../../wire/datagram.ts';
import { classify } from '../../wire/demux.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import { parseRtcp, writeRtcp } from '../../wire/rtcp/compound.ts';
import type { Feedback, Report, RtcpPacket } from '../../wire/rtcp/packets.ts';
import { cnameChunk } from '../../wire/rtcp/sdes.ts';
import { RtpPacket } from '../../wire/rtp.ts';

export const LOOPBACK = '127.0.0.1';

/** What a built-in sender and receiver have in common: a port, an offer, and RTCP. */
export abstract class Endpoint {
  /** Counts the other endpoints' SRs and RRs that arrived, and the datagrams that they came in. */
  readonly heard = { reports: 0, datagrams: 0 };

  private readonly socket: Socket;
  private readonly packet = new RtpPacket();
  private weir: Address | undefined;

  constructor(
    protected readonly network: Network,
    readonly name: string,
    public ssrc: Ssrc,
    /** The SDP attributes that the endpoint offers, besides those for PCMU and pausing. */
    readonly attributes: readonly string[],
  ) {
    let socket: Socket | undefined;
    // The port is above the demo's media range, because Weir refuses to send to its own ports.
    while (!socket)
      socket = network.sockets.bind(randomInt(49_152, 65_535), (datagram) => this.receive(datagram));
    this.socket = socket;
  }

  offer(): string {
    const attributes = ['rtcp-mux', 'rtcp-fb:* ccm pause nowait', ...this.attributes];
    const session = ['v=0', `o=${this.name} 1 1 IN IP4 ${LOOPBACK}`, 's=-', `c=IN IP4 ${LOOPBACK}`, 't=0 0'];
    const media = [`m=audio ${this.socket.port} RTP/AVPF 0`, ...attributes.map((text) => `a=${text}`)];
    return [...session, ...media, ''].join('\r\n');
  }

  accept(answer: string, port: number): void {
    this.weir = Address.parse(LOOPBACK, port);
    // In a subsession, an endpoint's SSRCs begin with the relay's prefix with its first bit inverted.
    const prefix = /a=ssrc-prefix: *relay (\w+)/.exec(answer)?.[1];
    if (prefix) this.ssrc = (Number(prefix) ^ 0x80_0000) * 256 + 1;
  }

  abstract sendReport(): void;
  protected abstract onRtp(packet: RtpPacket): void;
  protected abstract onRtcp(packet: RtcpPacket): void;
  /** Whether a report is another endpoint's, and not Weir's own. */
  protected abstract isForwarded(report: Report): boolean;

  protected send(bytes: Uint8Array, ecn: Ecn): void {
    if (this.weir) this.network.outbox.send(this.socket.id, this.weir, bytes, ecn);
  }

  protected sendRtcp(report: Report, ...feedback: Feedback[]): void {
    const chunks = [cnameChunk(this.ssrc, `${this.name}@demo`)];
    this.send(writeRtcp([report, { type: 'sdes', chunks }, ...feedback]), NOT_ECT);
  }

  private receive(datagram: Datagram): void {
    if (classify(datagram) === 'rtp') {
      if (this.packet.read(datagram)) this.onRtp(this.packet);
      return;
    }
    const packets = parseRtcp(datagram.memory.bytes.subarray(datagram.start, datagram.end))?.packets ?? [];
    for (const packet of packets) this.onRtcp(packet);
    const reports = packets.filter(
      (one) => (one.type === 'sr' || one.type === 'rr') && this.isForwarded(one),
    );
    this.heard.reports += reports.length;
    if (reports.length > 0) this.heard.datagrams++;
  }
}
