// Writes the node's external address into Weir's settings file. The downward API knows only the internal one.
import { readFileSync, writeFileSync } from 'node:fs';
import { isIP, isIPv6 } from 'node:net';

const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port } = process.env;
const { NODE_NAME: node, MEDIA_ADDRESS, TOKEN_FILE, OUTPUT_FILE } = process.env;

const reply = await fetch(`https://${isIPv6(host) ? `[${host}]` : host}:${port}/api/v1/nodes/${node}`, {
  headers: { authorization: `Bearer ${readFileSync(TOKEN_FILE, 'utf8')}` },
  signal: AbortSignal.timeout(30_000),
});
if (!reply.ok) throw new Error(`Cannot read node ${node}: Kubernetes answered ${reply.status}.`);

const family = isIP(MEDIA_ADDRESS);
const { addresses = [] } = (await reply.json()).status;
const external = addresses.find(({ type, address }) => type === 'ExternalIP' && isIP(address) === family);
if (!external) throw new Error(`Node ${node} has no IPv${family} ExternalIP. Choose another media.announce.`);
writeFileSync(OUTPUT_FILE, JSON.stringify({ announce: external.address }));
