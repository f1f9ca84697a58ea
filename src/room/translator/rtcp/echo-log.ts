import { addDelay } from '../../../leg/rtcp/delay.ts';
import { fromCompactDelay } from '../../../wire/ntp.ts';

const REMEMBERED = 4;

interface Sent {
  /** The middle 32 bits of the NTP timestamp that was sent, as an echo will give them. */
  stamp: number;
  sentAt: number;
  /** The timestamp that its author wrote, and when that reached Weir. */
  original: number;
  arrival: number;
}

/** An echoed timestamp and the delay since it was received: LSR and DLSR, or LRR and DLRR. */
export interface Echo {
  stamp: number;
  delay: number;
}

/**
 * The SRs or reference times last forwarded from one source to one leg. The time that each spent in Weir is
 * added to the delay in its echo, so that the source measures the true round trip.
 */
export class EchoLog {
  private readonly sent: Sent[] = [];

  note(sent: Sent): void {
    if (this.sent.unshift(sent) > REMEMBERED) this.sent.pop();
  }

  /**
   * Returns the echo as the source should see it, and the round trip between Weir and the leg that it shows.
   */
  restore(echo: Echo, arrival: number): Echo & { roundTrip: number | undefined } {
    const sent = echo.stamp === 0 ? undefined : this.sent.find(({ stamp }) => stamp === echo.stamp);
    if (!sent) return { stamp: echo.stamp, delay: echo.delay, roundTrip: undefined };
    return {
      stamp: sent.original,
      delay: addDelay(echo.stamp, echo.delay, sent.sentAt - sent.arrival),
      roundTrip: arrival - sent.sentAt - fromCompactDelay(echo.delay),
    };
  }
}
