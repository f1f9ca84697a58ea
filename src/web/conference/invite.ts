/** What the page's address asks for: `?room=ID#token=TOKEN`. */
export interface Invite {
  room: string;
  token?: string;
  /** Weir's bare address is a call in one step. A link that someone sent stops in the lobby first. */
  lobby: boolean;
  /** What the token says of itself. That only shapes the page; the server is the judge. */
  publishes: boolean;
  fixedName?: string;
  invitation: string;
}

export function readInvite(): Invite {
  const named = new URLSearchParams(location.search).get('room');
  const token = new URLSearchParams(location.hash.slice(1)).get('token') ?? undefined;
  const room = named || 'main';
  const invitation = new URL(location.href);
  invitation.searchParams.set('room', room);
  const { allow, name } = claimsOf(token ?? '');
  return {
    room,
    token,
    lobby: named !== null || token !== undefined,
    publishes: !Array.isArray(allow) || allow.includes('publish'),
    fixedName: typeof name === 'string' ? name : undefined,
    invitation: invitation.href,
  };
}

function claimsOf(token: string): { allow?: unknown; name?: unknown } {
  try {
    const binary = atob(token.replace(/\..*/, '').replaceAll('-', '+').replaceAll('_', '/'));
    return { ...JSON.parse(new TextDecoder().decode(Uint8Array.from(binary, (each) => each.charCodeAt(0)))) };
  } catch {
    return {};
  }
}
