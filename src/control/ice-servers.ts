import { createHmac } from 'node:crypto';

/** How long TURN credentials last, in seconds. An ICE restart late in a call still needs them. */
const CREDENTIAL_LIFETIME = 24 * 3600;

/** A STUN or TURN server for guests, as a browser's `RTCIceServer`. Weir itself never contacts it. */
export interface IceServer {
  urls: string;
  username?: string;
  credential?: string;
}

/** The URIs of RFC 7064 and RFC 7065, extended to allow `user:password@` before the host. */
const ICE_URL =
  /^(stun|turn)(s?):(?:([^:@]+):([^@]+)@)?((?:[\w.-]+|\[[\da-f:.]+\])(?::(\d{1,5}))?)(\?transport=(?:udp|tcp))?$/i;

/**
 * Returns undefined for a URI that a browser would reject, because one such server would make every call
 * fail.
 */
export function parseIceServer(text: string): IceServer | undefined {
  const [, scheme, secure, user, password, authority, port = '1', transport = ''] = ICE_URL.exec(text) ?? [];
  if (!scheme || Number(port) < 1 || Number(port) > 65535) return undefined;
  const urls = `${scheme}${secure}:${authority}${transport}`.toLowerCase();
  if (urls.startsWith('stun')) return user || transport ? undefined : { urls };
  if (user === undefined) return { urls };
  const [username, credential] = [user, password].map(decode);
  return username && credential ? { urls, username, credential } : undefined;
}

export function lacksCredentials({ urls, username }: IceServer): boolean {
  return urls.startsWith('turn') && username === undefined;
}

/**
 * Returns the servers to name to one leg. A TURN server that was listed without credentials gets ones that
 * expire, which it checks with the secret that it shares with Weir (draft-uberti-behave-turn-rest-00 §2.2).
 */
export function iceServersFor(
  leg: string,
  { iceServers, turnSecret }: { iceServers: IceServer[]; turnSecret: string | undefined },
): IceServer[] {
  if (turnSecret === undefined) return iceServers;
  const username = `${Math.floor(Date.now() / 1000) + CREDENTIAL_LIFETIME}:${leg}`;
  const credential = createHmac('sha1', turnSecret).update(username).digest('base64');
  return iceServers.map((server) =>
    lacksCredentials(server) ? { ...server, username, credential } : server,
  );
}

/**
 * Undoes percent-encoding. Returns undefined unless the result is printable ASCII, which an HTTP header can
 * carry.
 */
function decode(text = ''): string | undefined {
  const decoded = text.replace(/%([\da-f]{2})/gi, (_, hex) => String.fromCharCode(Number.parseInt(hex, 16)));
  return /^[ -~]+$/.test(decoded) ? decoded : undefined;
}

/** Writes the value of the `Link` header that names the server to a WHIP client (RFC 9725 §4.6). */
export function iceServerLink({ urls, ...credentials }: IceServer): string {
  const attributes = Object.entries({ rel: 'ice-server', ...credentials });
  const quoted = attributes.map(([name, value]) => `${name}="${value.replace(/["\\]/g, '\\$&')}"`);
  return [`<${urls}>`, ...quoted].join('; ');
}
