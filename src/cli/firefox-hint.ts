import { networkInterfaces } from 'node:os';

/**
 * Returns the start-up line that says how to let Firefox join a server whose media is on loopback. Firefox
 * has no loopback ICE candidate, and pairs no other with one. Weir does not bind a network interface unasked,
 * as that would open its media ports to other machines.
 */
export function firefoxHint(
  args: readonly string[],
  env = process.env,
  interfaces = networkInterfaces(),
): string {
  const addresses = Object.values(interfaces).flatMap((list = []) =>
    list.filter(({ internal }) => !internal),
  );
  // A link-local IPv6 address, which has a scope, cannot be written in SDP.
  const chosen =
    addresses.find(({ family }) => family === 'IPv4') ?? addresses.find(({ scopeid }) => !scopeid);
  const problem = 'Firefox cannot call over loopback';
  if (!chosen) return `${problem}, and this machine has no other address.`;
  const flag = `--media-address ${chosen.address}`;
  // The arguments are not repeated, as they may hold a secret.
  if (args.length > 0) return `${problem}. For Firefox, add: ${flag}`;
  const command =
    { start: 'npm start --', npx: 'npx weir serve' }[env.npm_lifecycle_event ?? ''] ?? 'weir serve';
  return `${problem}. For Firefox, run: ${command} ${flag}`;
}
