import { isIP, SocketAddress } from 'node:net';
import type { TransportDescription } from '../../transport/description.ts';
import { type Block, integer, invalid, isOneOf, type Line, words } from './lines.ts';
import type { Media, RemoteMedia, Shim } from './model.ts';

const DIGEST_BYTES = new Map([
  ['sha-1', 20],
  ['sha-224', 28],
  ['sha-256', 32],
  ['sha-384', 48],
  ['sha-512', 64],
]);

/** An IP literal in its canonical form, or undefined for anything else. */
export function ipLiteral(text: string): string | undefined {
  const family = text.includes('%') ? 0 : isIP(text);
  if (family === 0) return undefined;
  // `isIP` accepts only one spelling of an IPv4 address.
  return family === 4 ? text : new SocketAddress({ address: text, family: 'ipv6' }).address;
}

export function isUnspecified(address: string): boolean {
  return address === '0.0.0.0' || address === '::';
}

function readAddress(line: Line, [network, type, host]: string[]): string {
  if (network?.toUpperCase() !== 'IN' || !/^IP[46]$/i.test(type ?? '') || !host) {
    throw invalid(line, 'expected IN IP4 <address> or IN IP6 <address>');
  }
  const address = ipLiteral(host.split('/')[0]?.replace(/^\[(.*)\]$/, '$1') ?? '');
  if (!address) throw invalid(line, 'expected an IP address; host names are not resolved');
  return address;
}

/** Where the peer receives, or undefined if it has put the line on hold with 0.0.0.0 (RFC 3264 §8.4). */
export function readDestination(media: RemoteMedia, rtcpMux: boolean): TransportDescription['remote'] {
  const { connection, rtcp, port } = media;
  if (!connection) throw invalid(media.line, 'no c= line gives its address');
  const address = readAddress(connection, words(connection.value));
  if (isUnspecified(address)) return undefined;
  if (port === 0) throw invalid(media.line, 'no line of its BUNDLE group has a port');
  const destination = { address, port, rtcpAddress: address, rtcpPort: rtcpMux ? port : port + 1 };
  if (rtcp && !rtcpMux) {
    const [rtcpPort, ...rest] = words(rtcp.value);
    const rtcpAddress = rest.length > 0 ? readAddress(rtcp, rest) : address;
    destination.rtcpPort = integer(rtcp, rtcpPort, 'the port', 65535) || destination.rtcpPort;
    if (!isUnspecified(rtcpAddress)) destination.rtcpAddress = rtcpAddress;
  }
  if (destination.rtcpPort > 65535) throw invalid(media.line, 'there is no next port for RTCP');
  return destination;
}

export function readIce(ufragScope: Block, passwordScope: Block): RemoteMedia['ice'] {
  const ufrag = ufragScope.first('ice-ufrag')?.value ?? '';
  const password = passwordScope.first('ice-pwd')?.value ?? '';
  return [ufrag, password].every((text) => /^[!-~]{1,256}$/.test(text)) ? { ufrag, password } : undefined;
}

/** Reads `a=fingerprint` (RFC 8122 §5), skipping hashes that Weir does not support. */
export function readFingerprints(block: Block): RemoteMedia['fingerprints'] {
  const lines = block.all('fingerprint').slice(0, 16);
  return lines.flatMap((line) => {
    const [hash = '', digest = ''] = words(line.value.toLowerCase());
    const bytes = DIGEST_BYTES.get(hash);
    if (bytes === undefined) return [];
    if (digest.length !== bytes * 3 - 1 || !/^[\da-f]{2}(:[\da-f]{2})*$/.test(digest)) {
      throw invalid(line, `expected ${bytes} bytes in hex, separated by colons`);
    }
    return [{ hash, value: digest.toUpperCase() }];
  });
}

/** Reads `a=setup` (RFC 4145 §4). */
export function readSetup(block: Block): RemoteMedia['setup'] {
  const line = block.first('setup');
  if (!line) return undefined;
  const setup = line.value.toLowerCase();
  if (isOneOf(['actpass', 'active', 'passive', 'holdconn'], setup)) return setup;
  throw invalid(line, 'expected actpass, active or passive');
}

/**
 * Reads `a=session-mux-id` (draft-westerlund-avtcore-transport-multiplexing §6.2), also as the draft's
 * example misspells it.
 */
export function readShim(block: Block): Shim | undefined {
  const line = block.first('session-mux-id') ?? block.first('session-mxu-id');
  if (!line) return undefined;
  const [value = '', ...properties] = words(line.value.toLowerCase());
  const [, rtp, rtcp = rtp] = /^(\d{1,3}|non)(?:\/(\d{1,3}|non))?$/.exec(value) ?? [];
  if (!rtp) throw invalid(line, 'expected a session ID, a pair of them, or NoN');
  const fixed = properties.includes('policy=fixed');
  if (rtp === 'non' || rtcp === 'non') return { fixed };
  const id = (text: string | undefined) => integer(line, text, 'a session ID', 255);
  return { ids: { rtp: id(rtp), rtcp: id(rtcp) }, fixed };
}

/** Reads `a=ssrc-prefix` (draft-ejzak-avtcore-rtp-subsessions §2.3). */
export function readPrefix(block: Block): RemoteMedia['prefix'] {
  const line = block.first('ssrc-prefix');
  if (!line) return undefined;
  const [, role, hex] = /^(relay|non-relay)\s+(?:0x)?([\da-f]{1,6})$/.exec(line.value.toLowerCase()) ?? [];
  if (!hex) throw invalid(line, 'expected relay or non-relay, and 24 bits in hex');
  return { relay: role === 'relay', value: Number.parseInt(hex, 16), line };
}

/** Reads `a=sctp-port` and `a=max-message-size` (RFC 8841 §5 and §6). */
export function readSctp(block: Block): Media['sctp'] {
  const [port, size] = [block.first('sctp-port'), block.first('max-message-size')];
  return (
    port && {
      port: integer(port, port.value, 'the SCTP port', 65535),
      maxMessageSize: size ? integer(size, size.value, 'the size', Number.MAX_SAFE_INTEGER) : 65536,
    }
  );
}
