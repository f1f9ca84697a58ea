import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { RtcpPacket } from '../../wire/rtcp/packets.ts';
import { PAYLOAD_SHARE, SenderRateLimit } from '../forwarding/sender-rate-limit.ts';
import type { Consensus } from '../pause/consensus.ts';

/** A request for this many bit/s or more withdraws the limit. */
const LIFTED = 900_000_000;

/** Slows a stream's sender on behalf of another relay, whose viewer cannot take the stream's rate. */
export class TrunkRateLimit {
  private limit: SenderRateLimit | undefined;

  constructor(private readonly stream: ReceiveStream) {}

  /** Takes the other relay's REMB or TMMBR. */
  apply(request: RtcpPacket, consensus: Consensus): void {
    if (request.type !== 'remb' && request.type !== 'tmmbr') return;
    const bitrate = request.type === 'remb' ? request.bitrate : (request.entries[0]?.bitrate ?? 0);
    if (bitrate >= LIFTED) {
      this.lift();
    } else if (bitrate > 0) {
      this.limit ??= new SenderRateLimit({ stream: this.stream, by: request.type, consensus });
      this.limit.set(bitrate / PAYLOAD_SHARE);
    }
  }

  lift(): void {
    this.limit?.lift();
    this.limit = undefined;
  }
}
