import type { Timeline, Timer } from '../../../base/timeline.ts';
import type { Format } from '../../../leg/description.ts';
import { Memory } from '../../../wire/datagram.ts';
import type { ExtendedSequence } from '../../../wire/numbers.ts';
import type { VideoHeader } from '../../../wire/payload/video-header.ts';
import { RtpPacket } from '../../../wire/rtp.ts';

/** Beyond this many packets, or this many ms, no picture is about to follow. */
const MOST = { packets: 16, ms: 250 };

export interface HeldPacket {
  readonly packet: RtpPacket;
  readonly format: Format;
  readonly received: ExtendedSequence;
}

/**
 * Holds the parameter sets and SEI that precede an H.264 or H.265 picture until its first slice comes. Only
 * that shows whether they start a key frame, as some cameras repeat their sets before other frames.
 */
export class Preamble {
  /** In the order of their numbers. */
  packets: readonly HeldPacket[] = [];
  /** Whether they include the first parameter set, and a recovery point. */
  hasSets = false;
  hasRecoveryPoint = false;
  private readonly timer: Timer;

  /** `onOverdue` must call `take`. */
  constructor(
    timeline: Timeline,
    private readonly onOverdue: () => void,
  ) {
    this.timer = timeline.timer(onOverdue);
  }

  /** Returns whether the packet belongs to a preamble, and so has been copied. */
  hold(
    packet: RtpPacket,
    video: VideoHeader,
    format: Format,
    received: ExtendedSequence,
    fresh: boolean,
  ): boolean {
    if (video.hasSlice) return false;
    const first = this.packets[0];
    const belongs = first
      ? received > first.received
      : fresh && (video.hasParameterSet || video.hasRecoveryPoint);
    if (!belongs) return false;
    this.hasSets ||= video.key;
    this.hasRecoveryPoint ||= video.hasRecoveryPoint;
    this.packets = [...this.packets, { packet: copyOf(packet), format, received }].sort(byNumber);
    if (!first) this.timer.after(MOST.ms);
    else if (this.packets.length > MOST.packets) this.onOverdue();
    return true;
  }

  take(): readonly HeldPacket[] {
    const { packets } = this;
    if (packets.length > 0) this.packets = [];
    this.hasSets = this.hasRecoveryPoint = false;
    this.timer.cancel();
    return packets;
  }
}

const byNumber = (one: HeldPacket, other: HeldPacket): number => one.received - other.received;

function copyOf({ memory, start, end, ecn, arrival }: RtpPacket): RtpPacket {
  const copy = new RtpPacket();
  const bytes = Buffer.from(memory.bytes.subarray(start, end));
  copy.read({ memory: new Memory(bytes), start: 0, end: bytes.length, ecn, arrival });
  return copy;
}
