import type { Address } from '../udp/address.ts';
import type { LatchedSource } from './source-slots.ts';

/** How long a previous source must go on sending before Weir sends to it again. */
const IN_FLIGHT_MS = 500;
/** How long before it holds its slot against a new source. */
const PROVISIONAL_MS = 3000;
/**
 * How long before it is no longer in doubt: the longest that a SIP transaction lasts (RFC 3261 §17.1.1.2).
 */
const STAYED_MS = 32_000;

/**
 * The addresses that a transport accepted before new SDP changed the signalled address. After a transfer,
 * the old party sends until it is told to stop (RFC 3264 §8.3.1), and those packets must not latch the leg.
 * The same phone may also go on sending from the same NAT mapping, so a previous source is still heard, and
 * regains its rights step by step the longer it sends.
 */
export class PreviousPeer {
  constructor(
    private readonly addresses: readonly Address[],
    /** False if no address was signalled before, as when the sources sent media ahead of their answer. */
    private readonly wasReplaced: boolean,
  ) {}

  /**
   * Whether `source` is the previous peer's. `anyPort` suits RTCP: the peer's first report may be its BYE.
   */
  sent(source: Address, anyPort: boolean): boolean {
    for (let i = 0; i < this.addresses.length; i++) {
      const address = this.addresses[i] as Address;
      if (anyPort ? address.sameHost(source) : address.equals(source)) return true;
    }
    return false;
  }

  maySendTo({ since, heard }: LatchedSource): boolean {
    return !this.wasReplaced || heard - since >= IN_FLIGHT_MS;
  }

  isProvisional({ since, heard }: LatchedSource): boolean {
    return heard - since < PROVISIONAL_MS;
  }

  hasStayed({ since, heard }: LatchedSource): boolean {
    return heard - since >= STAYED_MS;
  }
}
