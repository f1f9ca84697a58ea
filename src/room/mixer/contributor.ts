import { randomBits } from '../../base/random.ts';
import type { ReceiveStream } from '../../leg/receive/receive-stream.ts';
import type { SessionState } from '../../leg/state.ts';
import type { Ssrc } from '../../wire/numbers.ts';
import type { SdesChunk } from '../../wire/rtcp/packets.ts';
import { chunkFor } from '../sdes.ts';

/** A stream's identity in CSRC lists and SDES: its own SSRC, or a random number if that SSRC is taken. */
export class Contributor {
  private readonly csrc: number;
  private readonly spare: number;

  /** `collides` says that another of the room's streams has the same SSRC. */
  constructor(
    private readonly stream: ReceiveStream,
    collides: boolean,
  ) {
    this.spare = randomBits(stream.session.random, 32) | 0;
    this.csrc = collides ? this.spare : stream.ssrc | 0;
  }

  /**
   * The CSRC to use towards `session`. It differs from the SSRCs of that session's endpoint, which would
   * otherwise detect a loop (RFC 3550 §8.2).
   */
  csrcIn(session: SessionState): Ssrc {
    return session.hasMember(this.csrc) ? this.spare : this.csrc;
  }

  chunkIn(session: SessionState): SdesChunk {
    return chunkFor(this.stream.member, this.csrcIn(session) >>> 0);
  }
}
