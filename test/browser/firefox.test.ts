import { spawn } from 'node:child_process';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { requirePeer } from '../support/peers.ts';

test('Firefox joins the first call by the command that Weir prints, and trades audio and video with Chromium', async () => {
  const network = [
    'link set lo up',
    'link add near type veth peer name far',
    'address add 198.51.100.7/24 dev near',
    'link set far up',
    'link set near up',
    'route add default via 198.51.100.1',
  ].map((command) => `${requirePeer('ip')} ${command}`);
  const script = fileURLToPath(new URL('first-call.ts', import.meta.url));
  const call = [
    process.execPath,
    '--import=tsx',
    script,
    requirePeer('firefox-esr'),
    requirePeer('chromium'),
  ];
  // In a PID namespace too, so that the browsers end with the script however it ends.
  const namespaces = ['--net', '--map-root-user', '--pid', '--mount-proc', '--kill-child'];
  const child = spawn(requirePeer('unshare'), [
    ...namespaces,
    'sh',
    '-c',
    `${network.join(' && ')} && exec "$@"`,
    'sh',
    ...call,
  ]);
  onTestFinished(() => void child.kill('SIGKILL'));
  const [output, errors] = await Promise.all([text(child.stdout), text(child.stderr)]);

  expect(output, errors).not.toBe('');
  const { command, hintedAgain, totals } = JSON.parse(output);
  expect([command, hintedAgain]).toEqual(['npm start -- --media-address 198.51.100.7', false]);
  const enough = {
    frames: expect.toSatisfy((count) => count >= 5),
    audioPackets: expect.toSatisfy((count) => count >= 5),
  };
  expect(totals).toEqual([enough, enough]);
}, 180_000);
