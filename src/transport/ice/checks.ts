import type { Ecn } from '../../wire/datagram.ts';
import {
  type ReceivedStun,
  STUN_BINDING,
  STUN_ERROR,
  type StunMessage,
  verifyStun,
} from '../../wire/stun.ts';
import type { IceDescription } from '../description.ts';
import type { Address } from '../udp/address.ts';

/** How many transaction ids are remembered. It is about ten minutes of consent checks. */
const REMEMBERED = 256;

/**
 * Whether a check has the right ufrags and signature. Until Weir's offer is answered the peer's ufrag is
 * unknown, and the password alone decides (RFC 8445 §7.3).
 */
export function isAuthentic(check: ReceivedStun, { local, remote }: IceDescription): boolean {
  if (check.class !== 'request' || check.method !== STUN_BINDING || !check.fingerprinted) return false;
  if (remote && check.username !== `${local.ufrag}:${remote.ufrag}`) return false;
  return verifyStun(check, local.password);
}

/** Builds the response to an authentic check that arrived from `source` with the ECN mark `ecn`. */
export function respondTo(check: ReceivedStun, source: Address, ecn: Ecn): StunMessage {
  const reply = { method: STUN_BINDING, transactionId: check.transactionId };
  if (check.notUnderstood.length > 0) {
    return {
      ...reply,
      class: 'error',
      error: STUN_ERROR.unknownAttribute,
      unknownAttributes: check.notUnderstood,
    };
  }
  // A lite agent is always the controlled one (RFC 8445 §6.1.1).
  if (check.iceControlled !== undefined) return { ...reply, class: 'error', error: STUN_ERROR.roleConflict };
  const mappedAddress = { ip: source.toBytes(), port: source.port };
  return { ...reply, class: 'success', mappedAddress, ...(check.ecnCheck && { ecnCheck: { echo: ecn } }) };
}

/**
 * Detects replayed checks. A check's signature does not cover its source address, so anyone who sees one
 * could send it again from elsewhere.
 */
export class RecentChecks {
  private readonly sources = new Map<string, Address>();

  /**
   * Records a check, and returns whether it came before from another source. A retransmission from the same
   * source is not a replay.
   */
  isReplay({ transactionId }: ReceivedStun, source: Address): boolean {
    const id = transactionId.toString('latin1');
    const first = this.sources.get(id);
    if (first) return !first.equals(source);
    this.sources.set(id, source.clone());
    if (this.sources.size > REMEMBERED) this.sources.delete(this.sources.keys().next().value as string);
    return false;
  }
}
