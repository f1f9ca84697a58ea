import type { ExtendedSequence } from '../../../wire/numbers.ts';
import type { ParsedPacket } from '../parsed-packet.ts';

const MAX_STATEMENTS = 256;

/**
 * Chooses the packets in which one route states the decode targets that it forwards (RTP Payload Format for
 * AV1, Appendix A.4). A change is repeated until a frame of the base temporal layer has carried it, so a
 * receiver that misses it finds a chain broken.
 */
export class ActiveTargets {
  /** What the receiver is sure to have been told. */
  private told: number | undefined;
  /** The packets whose descriptors were rewritten, which a resend must repeat. */
  private readonly statements = new Map<ExtendedSequence, number>();

  get isFull(): boolean {
    return this.statements.size >= MAX_STATEMENTS;
  }

  /** Takes a packet that is about to be sent. Both masks have a bit for each decode target. */
  note({ video, sequence, fresh }: ParsedPacket, forwarded: number, bySender: number): void {
    if (!video.statesTargets && !(fresh && forwarded !== this.told)) return;
    if (!video.statesTargets || forwarded !== bySender || !fresh) this.statements.set(sequence, forwarded);
    if (fresh) this.told = video.temporal === 0 ? forwarded : undefined;
  }

  statedIn(sequence: ExtendedSequence): number | undefined {
    return this.statements.size > 0 ? this.statements.get(sequence) : undefined;
  }

  /** The packets so far will not be sent again. */
  forgetSent(): void {
    this.statements.clear();
  }
}
