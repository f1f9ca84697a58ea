import type { Timeline, Timer } from '../../base/timeline.ts';
import { type Datagram, Memory } from '../../wire/datagram.ts';
import { Address } from '../udp/address.ts';
import type { Outbox } from '../udp/outbox.ts';
import { type Frame, PcapFile } from './pcap.ts';

/** A capture ends at whichever limit it reaches first. */
export interface CaptureOptions {
  seconds: number;
  packets: number;
  /** The most bytes that the pcap file may have. */
  bytes: number;
  /** The address to record as Weir's own. A socket that is bound to a wildcard does not know it. */
  address: string;
}

export interface CaptureChunk {
  bytes: Uint8Array;
  /** Whether the capture has ended, so that these are its last bytes. */
  ended: boolean;
}

/** The place where a leg's transports find its running capture, if it has one. */
export class Tap {
  capture: Capture | undefined = undefined;
}

/** Records one leg's RTP and RTCP in the clear: after decryption, and before encryption. */
export class Capture {
  private readonly file: PcapFile;
  private readonly local: Address;
  private readonly frame: Frame;
  private readonly timer: Timer;
  private packetsLeft: number;

  constructor(
    private readonly timeline: Timeline,
    private readonly tap: Tap,
    options: CaptureOptions,
  ) {
    const local = Address.parse(options.address, 0);
    const memory = new Memory(Buffer.alloc(0));
    this.local = local;
    this.frame = { time: timeline.now, from: local, to: local, tos: 0, memory, start: 0, end: 0 };
    this.file = new PcapFile(options.bytes);
    this.packetsLeft = options.packets;
    this.timer = timeline.timer(() => this.end());
    this.timer.after(options.seconds * 1000);
    tap.capture = this;
  }

  received({ memory, start, end, ecn, arrival }: Datagram, from: Address, port: number): void {
    this.frame.time = arrival;
    this.frame.from = from;
    this.frame.to = this.local;
    this.record(port, ecn, memory, start, end);
  }

  /** Records an outgoing packet, which has been written at the writer's cursor. */
  sent({ memory, cursor }: Outbox, length: number, tos: number, port: number, to: Address): void {
    this.frame.time = this.timeline.now;
    this.frame.from = this.local;
    this.frame.to = to;
    this.record(port, tos & 0xff, memory, cursor, cursor + length);
  }

  read(): CaptureChunk {
    return { bytes: this.file.take(), ended: this.tap.capture !== this };
  }

  /** Stops recording. What has been recorded can still be read. */
  end(): void {
    this.timer.cancel();
    if (this.tap.capture === this) this.tap.capture = undefined;
  }

  private record(port: number, tos: number, memory: Memory, start: number, end: number): void {
    const { frame } = this;
    this.local.port = port;
    frame.tos = tos;
    frame.memory = memory;
    frame.start = start;
    frame.end = end;
    if (!this.file.add(frame) || --this.packetsLeft === 0) this.end();
  }
}
