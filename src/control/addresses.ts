import { BlockList, isIP } from 'node:net';
import { networkInterfaces } from 'node:os';

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet('127.0.0.0', 8, 'ipv4');
LOOPBACK.addAddress('::1', 'ipv6');

function isListed(list: BlockList, host: string): boolean {
  const family = isIP(host);
  return family !== 0 && list.check(host, family === 4 ? 'ipv4' : 'ipv6');
}

export function isLoopback(host: string): boolean {
  return host.toLowerCase() === 'localhost' || isListed(LOOPBACK, host);
}

export function interfaceAddresses(): string[] {
  return Object.values(networkInterfaces()).flatMap((list = []) => list.map(({ address }) => address));
}

/** Splits `host`, `host:port` or `[IPv6 address]:port`. Returns undefined for any other text. */
export function splitAuthority(text: string): { host: string; port?: number } | undefined {
  const [, literal, name, port] = /^(?:\[([\da-f:.]+)\]|([\w.-]+))(?::(\d{1,5}))?$/i.exec(text) ?? [];
  const host = literal ?? name;
  if (host === undefined || Number(port) > 65535) return undefined;
  return port === undefined ? { host } : { host, port: Number(port) };
}

export function joinAuthority(host: string, port: number): string {
  return isIP(host) === 6 ? `[${host}]:${port}` : `${host}:${port}`;
}
