import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { Arrival } from '../../leg/receive/reception.ts';
import { UNMAPPED } from '../../leg/send/sequence-map.ts';
import { extendSequence, type Sequence } from '../../wire/numbers.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import type { ModeContext } from '../mode.ts';
import { DROP } from './metrics.ts';
import { TranslatedStream } from './translated-stream.ts';
import type { View } from './view.ts';

/** The original sequence number that leads an RTX payload (RFC 4588 §4). */
const OSN_BYTES = 2;

/** A route's retransmissions: passed on as RTX where the leg negotiated it, and unwrapped where not. */
export class RepairRoute {
  lane: TranslatedStream | undefined;

  constructor(
    private readonly room: ModeContext,
    private readonly source: View,
    private readonly main: TranslatedStream,
  ) {}

  forward(rtx: ReceiveStream, packet: RtpPacket, arrival: Arrival): void {
    const { main } = this;
    const format = main.sendStream.mapping.formats[packet.payloadType];
    const repairs = packet.payloadLength >= OSN_BYTES;
    const original = repairs ? this.renumber(packet) : UNMAPPED;
    if (!format) {
      if (original !== UNMAPPED) this.unwrap(rtx, packet, original);
      return;
    }
    const lane = this.laneFor(rtx);
    if (repairs && original === UNMAPPED) {
      lane?.map.skip(rtx.reception.sequence);
      return;
    }
    const sequence = lane?.number(rtx.reception.sequence, arrival) ?? UNMAPPED;
    if (!lane || sequence === UNMAPPED) return;
    const payload = lane.write(packet, format.payloadType, sequence);
    if (repairs) lane.sendStream.memory.view.setUint16(payload, original);
    lane.send(packet);
  }

  refresh(): void {
    this.lane?.refresh();
  }

  suspend(): void {
    this.lane?.map.suspend();
  }

  close(): void {
    this.lane?.close();
    this.lane = undefined;
  }

  /** The number under which the leg was sent, or would have been sent, the packet being repaired. */
  private renumber(packet: RtpPacket): Sequence {
    const { map, stream, section } = this.main;
    const input = extendSequence(packet.memory.view.getUint16(packet.payloadStart), stream.reception.highest);
    const sequence = map.lookUp(input);
    if (sequence === UNMAPPED) section.session.drops.count(DROP['too-late']);
    return sequence;
  }

  /** The packet may be from before a change of codec, so its type is the RTX format's `apt` (RFC 4588 §8.1). */
  private unwrap(rtx: ReceiveStream, packet: RtpPacket, sequence: Sequence): void {
    const { main } = this;
    const format = main.sendStream.mapping.formats[Number(rtx.format.parameters.apt)];
    if (!format) return;
    packet.payloadStart += OSN_BYTES;
    main.write(packet, format.payloadType, sequence);
    main.send(packet);
    packet.payloadStart -= OSN_BYTES;
  }

  private laneFor(rtx: ReceiveStream): TranslatedStream | undefined {
    if (this.lane?.stream === rtx) return this.lane;
    this.close();
    const alias = this.main.alias.view.alias(rtx.member);
    this.lane = alias && new TranslatedStream(this.room, rtx, this.source, alias, this.main.section);
    return this.lane;
  }
}
