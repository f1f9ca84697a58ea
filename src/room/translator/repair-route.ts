import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { Arrival } from '../../leg/receive/reception.ts';
import { UNMAPPED } from '../../leg/send/sequence-map.ts';
import { extendSequence, type Sequence } from '../../wire/numbers.ts';
import type { RtpPacket } from '../../wire/rtp.ts';
import type { ModeContext } from '../mode.ts';
import { DROP } from './metrics.ts';
import type { SsrcMap } from './ssrc-map.ts';
import { TranslatedStream } from './translated-stream.ts';

/** The original sequence number that leads an RTX payload (RFC 4588 §4). */
const OSN_BYTES = 2;

/**
 * Forwards a route's retransmissions: as RTX if the leg negotiated that, and otherwise as the original
 * packets.
 */
export class RepairRoute {
  translated: TranslatedStream | undefined;

  constructor(
    private readonly room: ModeContext,
    private readonly source: SsrcMap,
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
    const translated = this.translatedFor(rtx);
    if (repairs && original === UNMAPPED) {
      translated?.map.skip(rtx.reception.sequence);
      return;
    }
    const sequence = translated?.number(rtx.reception.sequence, arrival) ?? UNMAPPED;
    if (!translated || sequence === UNMAPPED) return;
    translated.timestampShift = main.timestampShift;
    const payload = translated.write(packet, format.payloadType, sequence);
    if (repairs) translated.sendStream.memory.view.setUint16(payload, original);
    translated.send(packet);
  }

  refresh(): void {
    this.translated?.refresh();
  }

  suspend(): void {
    this.translated?.suspend();
  }

  close(): void {
    this.translated?.close();
    this.translated = undefined;
  }

  /** Returns the number under which the leg was sent the packet being repaired, or would have been. */
  private renumber(packet: RtpPacket): Sequence {
    const { map, stream, section } = this.main;
    const input = extendSequence(packet.memory.view.getUint16(packet.payloadStart), stream.reception.highest);
    const sequence = map.lookUp(input);
    if (sequence === UNMAPPED) section.session.drops.count(DROP['too-late']);
    return sequence;
  }

  /**
   * Sends a retransmission as the original packet. The codec may have changed since, so its payload type is
   * the RTX format's `apt` (RFC 4588 §8.1).
   */
  private unwrap(rtx: ReceiveStream, packet: RtpPacket, sequence: Sequence): void {
    const { main } = this;
    const format = main.sendStream.mapping.formats[Number(rtx.format.parameters.apt)];
    if (!format) return;
    packet.payloadStart += OSN_BYTES;
    main.write(packet, format.payloadType, sequence);
    main.send(packet);
    packet.payloadStart -= OSN_BYTES;
  }

  private translatedFor(rtx: ReceiveStream): TranslatedStream | undefined {
    if (this.translated?.stream === rtx) return this.translated;
    this.close();
    const alias = this.main.alias.ssrcMap.alias(rtx.member);
    this.translated = alias && new TranslatedStream(this.room, rtx, this.source, alias, this.main.section);
    return this.translated;
  }
}
