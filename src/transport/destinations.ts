import { Refusal } from '../base/refusal.ts';
import { Block, type Ip, parseIp } from './cidr.ts';
import { isWildcard, type MediaNetwork, reaches } from './networks.ts';

/**
 * The inputs of a `DestinationPolicy`. They are a plain value, so that the main thread and the workers can
 * build the same policy.
 */
export interface DestinationRules {
  /** The networks that media is served on. A destination must be of the family of one of them. */
  networks: readonly MediaNetwork[];
  /** Other addresses that lead to this server: each interface's, under a wildcard. */
  ownAddresses: readonly string[];
  /** The whole media range, shared ports included. */
  ports: { first: number; last: number };
  /** If this list of CIDR blocks is not empty, media may go only to them. */
  allow: readonly string[];
  /** CIDR blocks that are refused, whatever `allow` says. */
  deny: readonly string[];
}

function named(name: string, ...blocks: string[]): { name: string; block: Block }[] {
  return blocks.map((text) => ({ name, block: new Block(text) }));
}

const LOOPBACK = [new Block('127.0.0.0/8'), new Block('::1')];

/**
 * Addresses that are always refused. Each either names no host, or is another spelling of an address and
 * would evade the rules for that one.
 */
const NEVER = [
  ...named('an unspecified', '0.0.0.0/8', '::'),
  ...named('an IPv4-mapped', '::ffff:0:0/96', '::ffff:0:0:0/96'),
  ...named('an IPv4-compatible', '::/96'),
  ...named('a broadcast', '255.255.255.255'),
];

/**
 * Addresses that are refused unless an allowed block lies wholly inside their range, which shows that the
 * operator means to use them.
 */
const NOT_BY_DEFAULT = [
  ...named('a multicast', '224.0.0.0/4', 'ff00::/8'),
  ...named('a link-local', '169.254.0.0/16', 'fe80::/10', '64:ff9b::169.254.0.0/112'),
];

/**
 * Decides where Weir may send media, so that a caller cannot aim it at Weir itself or at hosts that the
 * operator has ruled out.
 */
export class DestinationPolicy {
  private readonly own: Block[];
  private readonly allow: Block[];
  private readonly deny: Block[];

  constructor(private readonly rules: DestinationRules) {
    const own = rules.networks.flatMap(({ address, announce }) => [address, announce]);
    this.own = [...own, ...rules.ownAddresses].map((text) => new Block(text));
    if (own.some(isWildcard)) this.own.push(...LOOPBACK);
    this.allow = rules.allow.map((text) => new Block(text));
    this.deny = rules.deny.map((text) => new Block(text));
  }

  /** Throws a `Refusal` that names the rule which forbids the destination. */
  check(address: string, port: number): void {
    const objection = this.objection(address, port);
    if (objection) throw new Refusal('forbidden', `Cannot send to ${address} port ${port}: ${objection}`);
  }

  /**
   * Checks the address in the SDP of a peer behind NAT. The allow and deny lists do not apply, because the
   * address is usually a private one; Weir sends nothing there unless `permits` allows it.
   */
  checkBehindNat(address: string, port: number): void {
    if (this.objection(address, port, false)) this.check(address, port);
  }

  permits(address: string, port: number): boolean {
    return this.objection(address, port) === undefined;
  }

  private objection(address: string, port: number, useLists = true): string | undefined {
    const ip = parseIp(address);
    if (!ip) return 'it is not an IP address without a zone';
    const { networks } = this.rules;
    const special = this.specialUse(ip);
    if (special) return `it is ${special} address`;
    if (!networks.some((network) => reaches(network, { family: ip.width === 32 ? 4 : 6 }))) {
      const bound = [...new Set(networks.map((network) => network.address))];
      return `its address family differs from that of the media address ${bound.join(', ')}`;
    }
    if (!(port >= 1 && port <= 65535)) return 'ports run from 1 to 65535';
    const { first, last } = this.rules.ports;
    if (port >= first && port <= last && this.own.some((block) => block.contains(ip))) {
      return `it is one of Weir's own media ports (${first}-${last}); use a port outside that range`;
    }
    if (!useLists) return undefined;
    const denied = this.deny.find((block) => block.contains(ip));
    if (denied) return `the deny list holds ${denied.text}`;
    if (this.allow.length > 0 && !this.allow.some((block) => block.contains(ip))) {
      return 'it is not on the allow list';
    }
    return undefined;
  }

  private specialUse(ip: Ip): string | undefined {
    if (LOOPBACK.some((block) => block.contains(ip))) return undefined;
    const meant = (special: Block) => this.allow.some((block) => block.contains(ip) && special.covers(block));
    const rule =
      NEVER.find(({ block }) => block.contains(ip)) ??
      NOT_BY_DEFAULT.find(({ block }) => block.contains(ip) && !meant(block));
    return rule?.name;
  }
}
