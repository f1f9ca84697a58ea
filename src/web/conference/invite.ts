/** What the page's address asks for: `?room=ID#token=TOKEN`. */
export interface Invite {
  room: string;
  token?: string;
  /** Whether to show the lobby first. An invite link does; Weir's bare address joins at once. */
  lobby: boolean;
  /**
   * Whether the token claims the right to publish. This only shapes the page: the server verifies the token.
   */
  publishes: boolean;
  fixedName?: string;
  /** Whether the token names its holder, and so is meant for one person. */
  isPersonal: boolean;
  url: string;
}

export function readInvite(): Invite {
  const named = new URLSearchParams(location.search).get('room');
  const token = new URLSearchParams(location.hash.slice(1)).get('token') ?? undefined;
  const room = named || 'main';
  const url = new URL(location.href);
  url.searchParams.set('room', room);
  const { allow, name, sub } = claimsOf(token ?? '');
  return {
    room,
    token,
    lobby: named !== null || token !== undefined,
    publishes: !Array.isArray(allow) || allow.includes('publish'),
    fixedName: typeof name === 'string' ? name : undefined,
    isPersonal: name !== undefined || sub !== undefined,
    url: url.href,
  };
}

/** The claims come just before the signature, in Weir's own tokens and in a JWT. */
function claimsOf(token: string): { allow?: unknown; name?: unknown; sub?: unknown } {
  const claims = token.split('.').at(-2) ?? '';
  try {
    const binary = atob(claims.replaceAll('-', '+').replaceAll('_', '/'));
    return { ...JSON.parse(new TextDecoder().decode(Uint8Array.from(binary, (each) => each.charCodeAt(0)))) };
  } catch {
    return {};
  }
}
