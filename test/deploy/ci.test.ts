import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { requirePeer } from '../support/peers.ts';
import { ROOT, readText } from './support.ts';

function packagesOf(peer) {
  try {
    return requirePeer(peer, '');
  } catch ({ message }) {
    return message.split('apt-get install ')[1].split(' ');
  }
}

test('.ci/run installs every peer that a test asks for, which a machine that has them would hide', () => {
  const peers = readdirSync(join(ROOT, 'test'), { recursive: true })
    .filter((path) => path.endsWith('.ts') && !path.startsWith('bench'))
    .flatMap((path) => [...readText(`test/${path}`).matchAll(/requirePeer\('([\w.-]+)'\)/g)])
    .map(([, peer]) => peer);
  expect(peers).toContain('tshark');
  const installed = /^packages="([^"]+)"/m.exec(readText('.ci/run'))[1].split(/\s+/);
  expect([...new Set(peers.flatMap(packagesOf))].filter((name) => !installed.includes(name))).toEqual([]);
});
