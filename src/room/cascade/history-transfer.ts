import type { Timer } from '../../base/timeline.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import { copyHistory, keyFrameOf } from '../forwarding/key-frames/history-copy.ts';
import { SourceStream } from '../forwarding/source-stream.ts';
import type { FlowId } from './flow-ids.ts';
import type { ReliableChannel } from './reliable-channel.ts';
import type { HistoryPart } from './signals.ts';

const PACKETS_IN_A_PART = 64;
/** A relay that is itself being sent the history looks for it this often, and for this long, in ms. */
const WAIT = { every: 20, most: 5000 };

/**
 * Sends a video stream's key-frame history down a trunk that has begun to carry the stream, if the sender is
 * slow to make a new key frame. The far relay then starts its viewers as this one would.
 */
export class HistoryTransfer {
  private run = 0;
  private openedAt = 0;
  private readonly timer: Timer;

  constructor(
    private readonly stream: ReceiveStream,
    private readonly flow: FlowId,
    private readonly channel: ReliableChannel<HistoryPart>,
  ) {
    this.timer = stream.session.timeline.timer(() => this.send());
  }

  start(run: number): void {
    const { sink, session } = this.stream;
    if (!(sink instanceof SourceStream) || !sink.lateStart) return;
    this.run = run;
    this.openedAt = session.timeline.now;
    this.timer.after(sink.lateStart.patience);
  }

  cancel(): void {
    this.timer.cancel();
  }

  private send(): void {
    const { flow, run } = this;
    const { sink, session, reception } = this.stream;
    if (!(sink instanceof SourceStream) || !sink.lateStart) return;
    const { history, isAdopted } = sink.lateStart;
    if (!history.isWhole && session.timeline.now - this.openedAt < WAIT.most) this.timer.after(WAIT.every);
    const crossedLive = !isAdopted && sink.lastKeyAt > this.openedAt;
    const copy = crossedLive ? undefined : copyHistory(sink);
    if (!copy) return;
    const { packets, ...rest } = copy;
    const totals = reception.totals();
    for (let at = 0; at < packets.length; at += PACKETS_IN_A_PART) {
      const isLast = at + PACKETS_IN_A_PART >= packets.length;
      const key = at === 0 ? { ...keyFrameOf(history, copy, this.stream.format), totals } : undefined;
      const end = isLast ? { ...rest, totals } : undefined;
      this.channel.send({ flow, run, packets: packets.slice(at, at + PACKETS_IN_A_PART), key, end });
    }
  }
}
