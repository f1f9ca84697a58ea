import { Drops } from '../../base/drops.ts';
import type { Series } from '../../base/meter.ts';
import type { LegContext } from '../../leg/leg.ts';
import type { RtpTransport, RtpTransportListener, TransportSet } from '../../transport/transport.ts';
import type { Outbox } from '../../transport/udp/outbox.ts';
import type { Datagram } from '../../wire/datagram.ts';
import type { Sequence } from '../../wire/numbers.ts';
import { parseRtcp, writeRtcp } from '../../wire/rtcp/compound.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import { RTP_HEADER, type RtpPacket } from '../../wire/rtp.ts';
import type { DataSignal } from '../data/signals.ts';
import type { TrunkDescription } from './description.ts';
import { DOWNSTREAM, type FlowId, PRIMARY, prefixOf, SUBSESSION } from './flow-ids.ts';
import { DROP, PACKETS, TRUNKS } from './metrics.ts';
import { ReliableChannel } from './reliable-channel.ts';
import type { HistoryPart, Signal } from './signals.ts';

const TRANSPORT_ID = 'trunk';
/** The first two bytes of each RTP header: version 2 and payload type 96. */
const FIRST_BYTES = 0x8060 << 16;
/** Each end sends a keep-alive every second, and the trunk is down after this long without one. */
const SILENT_MS = 8000;
/** A viewer is waiting for a key-frame history, so more of its segments may be in flight. */
const HISTORY_WINDOW = 256;

/**
 * All of a trunk's RTCP is APP packets, with these subtypes. `signal`, `data` and `history` carry the
 * segments of a reliable channel. The others hold a flow id and RTCP about that flow, and name the RTCP's
 * author: the stream's `sender`, the `receivers` beyond the trunk, or the `relay` there.
 */
const SUBTYPES = ['signal', 'sender', 'receivers', 'relay', 'data', 'history'] as const;
export type Author = Exclude<(typeof SUBTYPES)[number], 'signal' | 'data' | 'history'>;

/** The receiving end of one flow. */
export interface IncomingFlow {
  /** `run` counts the times that the flow has been started. */
  onRtp(datagram: Datagram, run: number): void;
}

export interface TrunkListener {
  readonly imports: ReadonlyMap<FlowId, IncomingFlow>;
  onSignal(signal: Signal): void;
  onData(signal: DataSignal): void;
  onHistory(part: HistoryPart): void;
  onRtcp(author: Author, flow: FlowId, datagram: Datagram): void;
}

/**
 * One end of a trunk between two relays. It is an SRTP session, each of whose packets encloses a whole packet
 * of an endpoint. Any codec or extension therefore crosses unchanged, and a retransmission gets a new SRTP
 * index.
 */
export class Trunk implements RtpTransportListener {
  readonly signals: ReliableChannel<Signal>;
  /** Data channel messages have their own queue, so that a large transfer does not delay signals. */
  readonly data: ReliableChannel<DataSignal>;
  readonly history: ReliableChannel<HistoryPart>;
  private readonly transports: TransportSet;
  private readonly rtpTransport: RtpTransport;
  private readonly outbox: Outbox;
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
    private readonly listener: TrunkListener,
  ) {
    const { meter, timeline, transport } = context;
    const isPrimary = description.end === 'primary';
    this.drops = new Drops(meter);
    this.outbox = transport.outbox;
    this.direction = isPrimary ? DOWNSTREAM : 0;
    this.ssrc =
      (this.direction | prefixOf(SUBSESSION.control, isPrimary ? PRIMARY : description.relay)) >>> 0;
    this.sent = meter.series(PACKETS, 'out');
    this.received = meter.series(PACKETS, 'in');
    this.signals = new ReliableChannel(
      timeline,
      (segment) => this.sendApp('signal', segment),
      (signal) => listener.onSignal(signal),
    );
    this.data = new ReliableChannel(
      timeline,
      (segment) => this.sendApp('data', segment),
      (signal) => listener.onData(signal),
    );
    this.history = new ReliableChannel(
      timeline,
      (segment) => this.sendApp('history', segment),
      (part) => listener.onHistory(part),
      HISTORY_WINDOW,
    );
    // Only ICE and DTLS can fail, and a trunk has neither.
    this.transports = transport.createTransportSet({
      timeline: context.timeline,
      drops: this.drops,
      onFailure: () => {},
    });
    this.update(description);
    this.rtpTransport = this.transports.get(TRANSPORT_ID).rtpTransport(TRANSPORT_ID);
    this.rtpTransport.listener = this;
    this.onReady();
    meter.series(TRUNKS).value++;
  }

  get port(): number {
    return this.transports.get(TRANSPORT_ID).local.port;
  }

  get up(): boolean {
    return this.context.timeline.now - this.heardAt < SILENT_MS;
  }

  update({ localKey, remoteKey, remote }: TrunkDescription): void {
    this.transports.apply([
      {
        id: TRANSPORT_ID,
        port: 'own',
        rtcpMux: true,
        latch: 'none',
        sources: 1,
        remote: remote && { ...remote, rtcpAddress: remote.address, rtcpPort: remote.port },
        channels: [{ id: TRANSPORT_ID, sdes: { suite: 'AEAD_AES_128_GCM', localKey, remoteKey } }],
      },
    ]);
  }

  /**
   * Returns the sequence number from which a flow must go on, because its id may have served an earlier
   * stream.
   */
  lastSequence(flow: FlowId): Sequence {
    return this.rtpTransport.lastSequence(this.direction | flow) ?? 0;
  }

  sendRtp(flow: FlowId, sequence: Sequence, run: number, packet: RtpPacket, tos: number): void {
    const { memory, cursor } = this.outbox;
    memory.view.setInt32(cursor, FIRST_BYTES | sequence);
    memory.view.setInt32(cursor + 4, run);
    memory.view.setInt32(cursor + 8, this.direction | flow);
    const end = memory.put(cursor + RTP_HEADER, packet.memory, packet.start, packet.end);
    if (this.rtpTransport.sendRtp(end - cursor, tos, false)) this.sent.value++;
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
    const incoming = this.listener.imports.get(view.getInt32(start + 8) & ~DOWNSTREAM);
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
    else if (subtype === 'data') this.data.receive(data);
    else if (subtype === 'history') this.history.receive(data);
    else if (subtype) {
      const inner = { ...datagram, start: datagram.end - data.length + 4 };
      this.listener.onRtcp(subtype, data.readInt32BE(0), inner);
    }
    return true;
  }

  onReady(): void {
    this.signals.acknowledge();
    this.signals.resend();
    this.data.resend();
  }

  close(): void {
    this.signals.close();
    this.data.close();
    this.history.close();
    this.transports.close();
    this.context.meter.series(TRUNKS).value--;
  }

  private sendApp(subtype: (typeof SUBTYPES)[number], data: Buffer): void {
    const app: RtcpPacket = {
      type: 'app',
      ssrc: this.ssrc,
      subtype: SUBTYPES.indexOf(subtype),
      name: 'weir',
      data,
    };
    this.rtpTransport.sendRtcp(writeRtcp([app]), this.context.settings.dscp.audio << 2);
  }
}
