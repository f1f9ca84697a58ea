import type { Timeline, Timer } from '../../base/timeline.ts';
import { type Datagram, MAX_DATAGRAM, Memory, NOT_ECT } from '../../wire/datagram.ts';
import type { ExtendedSequence } from '../../wire/numbers.ts';
import { RtpPacket } from '../../wire/rtp.ts';
import { MAX_OPUS_TICKS } from '../codecs/opus-framing.ts';
import { type AudioFormat, bytesPerTick, MAX_PAYLOAD } from '../format.ts';
import { MAX_HEADER, PacketAssembly } from './packet-assembly.ts';
import { PayloadUnits } from './payload-units.ts';

export interface RepacketiserOutput {
  /**
   * `packet` is a reused view, made from the original packets `first` to `last`. Its CSRCs are
   * those of the first, and so are its header extensions if it starts where that one did.
   * The caller numbers it.
   */
  emit(packet: RtpPacket, first: ExtendedSequence, last: ExtendedSequence): void;
  /**
   * `originals` packets are missing from `first` on, worth about `outputs` (at least 1) new ones.
   * The caller leaves that gap in its numbering, so that the loss stays visible.
   */
  skip(first: ExtendedSequence, originals: number, outputs: number): void;
}

/** How long an overdue packet is waited for, in milliseconds. */
const MAX_WAIT = 25;

const probe = new PayloadUnits();

/**
 * Merges and splits one stream's audio packets to last `ptime` each, without decoding them.
 * Only contiguous audio is merged. A packet that cannot be split, such as DTMF, passes intact and in order.
 */
export class Repacketiser {
  static handles(codec: string): boolean {
    return codec === 'opus' || bytesPerTick(codec, 1) > 0;
  }

  /** Returns a packet's duration in ms, or `NaN` if the codec is not handled or the payload is malformed. */
  static duration(packet: RtpPacket, format: AudioFormat): number {
    return probe.read(packet, format) ? probe.duration : Number.NaN;
  }

  private readonly units = new PayloadUnits();
  private readonly assembly = new PacketAssembly();
  private readonly early = new EarlyPacket();
  private readonly timer: Timer;
  /** The sequence number that should come next; `NaN` if any will do. */
  private next: ExtendedSequence = Number.NaN;
  /** The duration of the latest packet that could be split, and how many output packets it amounts to. */
  private inputDuration = 0;
  private outputsPerInput = 1;

  constructor(
    timeline: Timeline,
    private readonly ptime: number,
    private readonly output: RepacketiserOutput,
  ) {
    this.timer = timeline.timer(() => {
      if (this.early.format) this.releaseEarly();
      else this.send();
      this.awaitSuccessor();
    });
  }

  /** Takes the stream's next packet. Returns false if it is late or a duplicate, and so is dropped. */
  push(packet: RtpPacket, sequence: ExtendedSequence, format: AudioFormat): boolean {
    const { early } = this;
    if (sequence < this.next || (early.format && sequence === early.sequence)) return false;
    if (sequence > early.sequence) this.releaseEarly();

    if (sequence > this.next && !early.format) {
      // One early packet is held for a moment, so that reordering does not become a loss.
      early.keep(packet, sequence, format);
      this.timer.after(MAX_WAIT);
      return true;
    }
    this.take(packet, sequence, format);
    if (early.sequence === this.next) this.releaseEarly();
    if (!early.format) this.awaitSuccessor();
    return true;
  }

  /** Sends the audio that is being held. */
  flush(): void {
    this.releaseEarly();
    this.send();
    this.timer.cancel();
  }

  /** Drops the audio that is being held, and expects no particular sequence number next. */
  reset(): void {
    this.early.format = undefined;
    this.assembly.count = 0;
    this.next = Number.NaN;
    this.timer.cancel();
  }

  private awaitSuccessor(): void {
    if (this.assembly.count > 0) this.timer.after(this.inputDuration + MAX_WAIT);
    else this.timer.cancel();
  }

  private releaseEarly(): void {
    const { packet, sequence, format } = this.early;
    this.early.format = undefined;
    if (format) this.take(packet, sequence, format);
  }

  /** Takes packets in ascending order. */
  private take(packet: RtpPacket, sequence: ExtendedSequence, format: AudioFormat): void {
    const { units, assembly } = this;
    const cuttable = packet.payloadStart - packet.start <= MAX_HEADER && units.read(packet, format);
    const wanted = cuttable ? this.unitsPerPacket() : 0;
    if (cuttable) {
      this.inputDuration = units.duration;
      this.outputsPerInput = units.count / wanted;
    }

    const missing = sequence - this.next;
    if (missing > 0 || !cuttable || !assembly.continuesWith(packet, units)) this.send();
    if (missing > 0) {
      this.output.skip(this.next, missing, Math.max(1, Math.round(missing * this.outputsPerInput)));
    }
    this.next = sequence + 1;

    const fits = assembly.count === 0 && units.count === wanted && packet.payloadLength <= MAX_PAYLOAD;
    if (cuttable && !fits) this.cut(packet, sequence, wanted);
    else this.output.emit(packet, sequence, sequence);
  }

  private unitsPerPacket(): number {
    const { units } = this;
    const limit = units.isOpus ? MAX_OPUS_TICKS / units.ticksEach : MAX_PAYLOAD / units.size(0);
    const asked = (this.ptime * units.clockRate) / (1000 * units.ticksEach);
    return Math.max(1, Math.floor(Math.min(asked, limit)));
  }

  private cut(packet: RtpPacket, sequence: ExtendedSequence, wanted: number): void {
    const { units, assembly } = this;
    for (let unit = 0, at = units.start; unit < units.count; ) {
      const size = units.size(unit);
      if (assembly.count >= wanted || !assembly.hasRoomFor(size)) this.send();
      if (assembly.count === 0) assembly.begin(packet, sequence, units, unit);
      const count = units.isOpus ? 1 : Math.min(units.count - unit, wanted - assembly.count);
      assembly.add(packet, sequence, at, count, size);
      unit += count;
      at += count * size;
    }
    if (assembly.count >= wanted) this.send();
  }

  private send(): void {
    const { assembly } = this;
    if (assembly.count > 0) this.output.emit(assembly.finish(), assembly.first, assembly.last);
  }
}

/** A copy of a packet that arrived before its predecessor. */
class EarlyPacket {
  readonly packet = new RtpPacket();
  sequence: ExtendedSequence = 0;
  /** Set while a packet is kept. */
  format: AudioFormat | undefined;
  private readonly copy: Datagram = {
    memory: new Memory(Buffer.alloc(MAX_DATAGRAM)),
    start: 0,
    end: 0,
    ecn: NOT_ECT,
    arrival: 0,
  };

  keep(source: RtpPacket, sequence: ExtendedSequence, format: AudioFormat): void {
    const { copy, packet } = this;
    copy.end = copy.memory.put(0, source.memory, source.start, source.end);
    copy.ecn = source.ecn;
    copy.arrival = source.arrival;
    packet.read(copy);
    this.sequence = sequence;
    this.format = format;
  }
}
