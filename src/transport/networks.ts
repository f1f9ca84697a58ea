import { isIPv6 } from 'node:net';
import { parseIp } from './cidr.ts';
import type { Address } from './udp/address.ts';
import type { Sockets } from './udp/sockets.ts';

/** One network that Weir serves media on, as it was configured. */
export interface MediaNetwork {
  /** The name from `--interface`. A network with a name is used only by legs that ask for it. */
  readonly name?: string;
  /** The address to bind, which may be a wildcard. */
  readonly address: string;
  /** The address written in SDP. No two networks have the same. */
  readonly announce: string;
}

/** A network as a worker uses it. */
export interface LocalNetwork extends MediaNetwork {
  readonly sockets: Sockets;
  /** Added to a socket's id, this makes packets leave from the network's own address. */
  readonly sourceTag: number;
}

export function isWildcard(address: string): boolean {
  return parseIp(address)?.value === 0n;
}

/** The address that a network's sockets bind: a listed wildcard that covers the network, or else its own. */
export function boundAddress({ address }: MediaNetwork, all: readonly MediaNetwork[]): string {
  const wildcards = all.map((other) => other.address).filter(isWildcard);
  return wildcards.find(isIPv6) ?? (isIPv6(address) ? undefined : wildcards[0]) ?? address;
}

/** Whether the network has an address of the same family as `to`. */
export function reaches({ address, announce }: MediaNetwork, to: Pick<Address, 'family'>): boolean {
  return [address, announce].some((own) => isIPv6(own) === (to.family === 6));
}
