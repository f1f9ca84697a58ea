import { expect, test } from 'vitest';
import { SMALL, useBrowser } from '../support/browser.ts';
import { restartable } from '../support/restarts.ts';

const browser = useBrowser();
const WITHOUT_UDP: [RegExp, string] = [/^a=candidate:\S+ 1 udp .*\r\n/gm, ''];

test('a browser that cannot use UDP joins over TCP, on any worker, and comes back after a restart', async () => {
  const weir = await restartable({ args: ['--workers=2'] });
  // The first room takes the first worker, whose shared port has the TCP port's number.
  await weir.createRoom({ mode: 'sfu' });
  const room = await weir.createRoom({ mode: 'sfu' });
  const alice = await browser.join(weir, room, { video: SMALL, tone: 440, editAnswer: WITHOUT_UDP });
  const bob = await browser.join(weir, room, { video: SMALL, tone: 660 });
  await Promise.all([alice.decodes(bob.id), alice.hears(bob.id), bob.decodes(alice.id), bob.hears(alice.id)]);

  const transportOf = async ({ id }) => (await weir.stats(room, id)).links[0];
  expect(await transportOf(alice)).toMatchObject({ protocol: 'tcp', port: weir.ports.first + 1 });
  expect(await transportOf(bob)).toMatchObject({ protocol: 'udp' });
  expect(await weir.metric('weir_tcp_connections')).toBeGreaterThan(0);

  await weir.restart();
  await Promise.all([alice.decodes(bob.id), bob.decodes(alice.id)]);
  expect(await transportOf(alice)).toMatchObject({ protocol: 'tcp', state: 'connected' });
}, 120_000);
