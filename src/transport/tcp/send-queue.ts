/** Video that has waited this long is dropped. The receiver then sees loss and delay, and is sent less. */
const MAX_VIDEO_WAIT_MS = 500;
/** Audio, RTCP, DTLS and STUN are dropped only after this long. */
const MAX_WAIT_MS = 2000;
/** The most that one connection's queue holds. */
export const MAX_QUEUED_BYTES = 1 << 20;
/**
 * The most video that is handed to the socket at a time, and so the most that later audio can wait behind.
 */
const VIDEO_BYTES_A_WRITE = 16 << 10;

interface Queued {
  readonly frame: Buffer;
  readonly at: number;
}

/** The packets that wait for a slow TCP reader. Video goes last and is dropped first. */
export class SendQueue {
  private bytes = 0;
  private readonly video: Queued[] = [];
  private readonly others: Queued[] = [];

  constructor(private readonly onDrop: () => void) {}

  push(frame: Buffer, isVideo: boolean, now: number): void {
    (isVideo ? this.video : this.others).push({ frame, at: now });
    this.bytes += frame.length;
    this.trim(now);
  }

  /** Removes and returns what is to be written next: all but video, and then some video. */
  take(now: number): Buffer[] {
    this.trim(now);
    const frames: Buffer[] = [];
    while (this.others.length > 0) frames.push(this.shift(this.others));
    const videoBytes = this.bytes;
    while (this.video.length > 0 && videoBytes - this.bytes < VIDEO_BYTES_A_WRITE)
      frames.push(this.shift(this.video));
    return frames;
  }

  private trim(now: number): void {
    this.dropOldest(this.video, now - MAX_VIDEO_WAIT_MS);
    this.dropOldest(this.others, now - MAX_WAIT_MS);
  }

  private dropOldest(queue: Queued[], cutoff: number): void {
    while (queue[0] && (queue[0].at < cutoff || this.bytes > MAX_QUEUED_BYTES)) {
      this.shift(queue);
      this.onDrop();
    }
  }

  private shift(queue: Queued[]): Buffer {
    const { frame } = queue.shift() as Queued;
    this.bytes -= frame.length;
    return frame;
  }
}
