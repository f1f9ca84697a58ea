import { Drops } from '../../base/drops.ts';
import type { Series } from '../../base/meter.ts';
import type { LegContext } from '../../leg/context.ts';
import type {
  PacketWriter,
  RtpTransport,
  RtpTransportListener,
  TransportSet,
} from '../../transport/transport.ts';
import type { Datagram } from '../../wire/datagram.ts';
import type { Sequence } from '../../wire/numbers.ts';
import { parseRtcp, writeRtcp } from '../../wire/rtcp/compound.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import { RTP_HEADER, type RtpPacket } from '../../wire/rtp.ts';
import type { TrunkDescription } from './description.ts';
import { DOWNSTREAM, type FlowId, PRIMARY, prefixOf, SUBSESSION } from './flow-ids.ts';
import { DROP, LINKS, PACKETS } from './metrics.ts';
import { type Signal, Signals } from './signals.ts';

const LINK = 'trunk';
/** Version 2, and payload type 96. */
const FIRST_BYTES = 0x8060 << 16;
/** Each end speaks every second. */
const SILENT_MS = 8000;

/**
 * The subtypes of the APP packets that are all of a link's RTCP. But for signals, each holds a flow id and
 * RTCP about it: from its `sender`, from the far side's `receivers`, or from the far `relay` itself.
 */
const SUBTYPES = ['signal', 'sender', 'receivers', 'relay'] as const;
export type Author = Exclude<(typeof SUBTYPES)[number], 'signal'>;

/** A stream that comes over a link. */
export interface Incoming {
  /** `run` counts the times that the flow has been started. */
  onRtp(datagram: Datagram, run: number): void;
}

export interface TrunkUser {
  readonly imports: ReadonlyMap<FlowId, Incoming>;
  onSignal(signal: Signal): void;
  onRtcp(author: Author, flow: FlowId, datagram: Datagram): void;
}

/**
 * One end of a link between relays: an SRTP session whose packets hold endpoints' packets whole. So whatever
 * a leg negotiated crosses as it is, and a packet that is sent twice needs no SRTP index twice.
 */
export class Trunk implements RtpTransportListener {
  readonly signals: Signals;
  private readonly links: TransportSet;
  private readonly channel: RtpTransport;
  private readonly writer: PacketWriter;
  private readonly drops: Drops;
  private readonly direction: number;
  private readonly ssrc: number;
  private readonly sent: Series;
  private readonly received: Series;
  private heardAt = Number.NEGATIVE_INFINITY;

  /** Throws a `Refusal` if no port is free. */
  constructor(
    private readonly context: LegContext,
    description: TrunkDescription,
    private readonly user: TrunkUser,
  ) {
    const { meter, timeline, transport } = context;
    const isPrimary = description.end === 'primary';
    this.drops = new Drops(meter);
    this.writer = transport.writer;
    this.direction = isPrimary ? DOWNSTREAM : 0;
    this.ssrc =
      (this.direction | prefixOf(SUBSESSION.control, isPrimary ? PRIMARY : description.relay)) >>> 0;
    this.sent = meter.series(PACKETS, 'out');
    this.received = meter.series(PACKETS, 'in');
    this.signals = new Signals(
      timeline,
      (segment) => this.sendApp('signal', segment),
      (signal) => user.onSignal(signal),
    );
    // Only ICE and DTLS fail.
    this.links = transport.createTransportSet({
      timeline: context.timeline,
      drops: this.drops,
      onFailure: () => {},
    });
    this.update(description);
    this.channel = this.links.get(LINK).rtpTransport(LINK);
    this.channel.receiver = this;
    this.onReady();
    meter.series(LINKS).value++;
  }

  get port(): number {
    return this.links.get(LINK).local.port;
  }

  get up(): boolean {
    return this.context.timeline.now - this.heardAt < SILENT_MS;
  }

  update({ localKey, remoteKey, remote }: TrunkDescription): void {
    this.links.apply([
      {
        id: LINK,
        port: 'own',
        rtcpMux: true,
        latch: 'none',
        sources: 1,
        remote: remote && { ...remote, rtcpAddress: remote.address, rtcpPort: remote.port },
        channels: [{ id: LINK, sdes: { suite: 'AEAD_AES_128_GCM', localKey, remoteKey } }],
      },
    ]);
  }

  /** Where a flow's numbers go on from: its id may have served another stream. */
  lastSequence(flow: FlowId): Sequence {
    return this.channel.lastSequence(this.direction | flow) ?? 0;
  }

  sendRtp(flow: FlowId, sequence: Sequence, run: number, packet: RtpPacket, tos: number): void {
    const { memory, cursor } = this.writer;
    memory.view.setInt32(cursor, FIRST_BYTES | sequence);
    memory.view.setInt32(cursor + 4, run);
    memory.view.setInt32(cursor + 8, this.direction | flow);
    const end = memory.put(cursor + RTP_HEADER, packet.memory, packet.start, packet.end);
    if (this.channel.sendRtp(end - cursor, tos, false)) this.sent.value++;
  }

  sendRtcp(author: Author, flow: FlowId, packets: readonly RtcpPacket[]): void {
    if (packets.length === 0) return;
    const head = Buffer.alloc(4);
    head.writeInt32BE(flow);
    this.sendApp(author, Buffer.concat([head, writeRtcp(packets)]));
  }

  onRtp(datagram: Datagram): boolean {
    const { view } = datagram.memory;
    const { start } = datagram;
    const incoming = this.user.imports.get(view.getInt32(start + 8) & ~DOWNSTREAM);
    this.received.value++;
    datagram.start += RTP_HEADER;
    if (incoming) incoming.onRtp(datagram, view.getInt32(start + 4));
    else this.drops.count(DROP['cascade-unknown-flow']);
    return true;
  }

  onRtcp(datagram: Datagram): boolean {
    const [packet] = parseRtcp(datagram.memory.bytes.subarray(datagram.start, datagram.end))?.packets ?? [];
    if (packet?.type !== 'app') return false;
    const { data } = packet;
    const subtype = SUBTYPES[packet.subtype];
    const wasUp = this.up;
    this.heardAt = this.context.timeline.now;
    if (!wasUp) this.onReady();
    if (subtype === 'signal') this.signals.receive(data);
    else if (subtype) {
      const inner = { ...datagram, start: datagram.end - data.length + 4 };
      this.user.onRtcp(subtype, data.readInt32BE(0), inner);
    }
    return true;
  }

  onReady(): void {
    this.signals.acknowledge();
    this.signals.resend();
  }

  close(): void {
    this.signals.close();
    this.links.close();
    this.context.meter.series(LINKS).value--;
  }

  private sendApp(subtype: (typeof SUBTYPES)[number], data: Buffer): void {
    const app: RtcpPacket = {
      type: 'app',
      ssrc: this.ssrc,
      subtype: SUBTYPES.indexOf(subtype),
      name: 'weir',
      data,
    };
    this.channel.sendRtcp(writeRtcp([app]), this.context.settings.dscp.audio << 2);
  }
}
