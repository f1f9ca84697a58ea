import { isIP, isIPv6 } from 'node:net';
import { isWildcard, type MediaNetwork } from '../../transport/networks.ts';
import { SettingError } from './error.ts';

/** Each network adds a UDP and a TCP candidate to SDP, and a socket to each worker. */
const MAX_NETWORKS = 16;
const INTERFACE = /^([\w.-]{1,32})=([^/]+)(?:\/([^/]+))?$/;

export interface NetworkSettings {
  mediaAddress: string;
  announce?: string;
  interface: readonly string[];
}

/** Reads the networks that media is served on. The first is the default. */
export function parseNetworks(settings: NetworkSettings): [MediaNetwork, ...MediaNetwork[]] {
  const addresses = listOf(settings.mediaAddress);
  const announced = settings.announce === undefined ? undefined : listOf(settings.announce);
  if (announced && addresses.length > 1 && announced.length !== addresses.length) {
    throw new SettingError(
      'announce',
      `must list one address for each of the ${addresses.length} media addresses.`,
    );
  }
  const networks = [
    ...(announced ?? addresses).map((_, index) =>
      checkPair(addresses[index] ?? (addresses[0] as string), announced?.[index], 'mediaAddress', 'announce'),
    ),
    ...settings.interface.map(parseInterface),
  ];
  const culprit = settings.interface.length > 0 ? 'interface' : announced ? 'announce' : 'mediaAddress';
  if (networks.length > MAX_NETWORKS)
    throw new SettingError(culprit, `makes more than ${MAX_NETWORKS} networks.`);
  const clash = networks.find((one) =>
    networks.some((other) => other.announce === one.announce && other.address !== one.address),
  );
  if (clash)
    throw new SettingError(culprit, `announces ${clash.announce} for two different media addresses.`);
  return networks as [MediaNetwork, ...MediaNetwork[]];
}

function listOf(text: string): string[] {
  const items = text.split(/[\s,]+/).filter(Boolean);
  return items.length > 0 ? items : [text];
}

function parseInterface(text: string): MediaNetwork {
  const [, name, address, announce] = INTERFACE.exec(text) ?? [];
  if (announce !== undefined && /^\d+$/.test(announce)) {
    throw new SettingError(
      'interface',
      `takes no prefix length: what follows "/" is the announced address. Write ${name}=${address}, not "${text}".`,
    );
  }
  if (name && address) return { name, ...checkPair(address, announce, 'interface', 'interface') };
  throw new SettingError(
    'interface',
    `must be NAME=ADDRESS or NAME=ADDRESS/ANNOUNCED, such as lan=10.0.0.5, not "${text}".`,
  );
}

function checkPair(
  address: string,
  announce: string | undefined,
  addressSetting: string,
  announceSetting: string,
): MediaNetwork {
  if (!isIP(address))
    throw new SettingError(addressSetting, `must be an IPv4 or IPv6 address, not "${address}".`);
  if (announce === undefined) {
    if (!isWildcard(address)) return { address, announce: address };
    const problem = announceSetting === 'announce' ? 'is required' : 'needs an announced address';
    throw new SettingError(
      announceSetting,
      `${problem} when media binds ${address}: SDP needs a real address.`,
    );
  }
  if (!isIP(announce) || isWildcard(announce)) {
    throw new SettingError(
      announceSetting,
      `must be an IP address that endpoints can send to, not "${announce}".`,
    );
  }
  // A socket on "::" serves both families.
  if (isIPv6(announce) !== isIPv6(address) && !(isIPv6(address) && isWildcard(address))) {
    throw new SettingError(
      announceSetting,
      `announces ${announce}, which cannot reach ${address}, of another address family.`,
    );
  }
  return { address, announce };
}
