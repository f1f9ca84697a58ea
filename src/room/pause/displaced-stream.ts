import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { Consensus } from './consensus.ts';
import type { PausePeer } from './peer.ts';
import { StreamPause, type StreamPauseContext } from './stream-pause.ts';

/**
 * Resumes a paused stream whose place another SSRC has taken. Only its packets can show whether it was
 * replaced or is a second source, and it sends none until it is asked.
 */
export class DisplacedStream {
  private readonly pause: StreamPause;

  constructor(
    room: StreamPauseContext,
    peer: PausePeer,
    private readonly stream: ReceiveStream,
  ) {
    this.pause = new StreamPause(room, peer, stream, () => {});
    this.consensus.vote(this, true);
  }

  get consensus(): Consensus {
    return this.pause.consensus;
  }

  onRtp(): void {
    if (this.consensus.expectsSilence) this.consensus.onRtp(this.stream.reception.sequence);
  }

  close(): void {
    this.pause.close();
    this.stream.held = false;
  }
}
