import { expect, test } from 'vitest';
import { eventually, SMALL, useBrowser } from '../support/browser.ts';
import { startCluster } from '../support/cluster.ts';

const browser = useBrowser();

test("browsers on two nodes see each other, and rejoin by themselves when the room's node dies", async () => {
  const { nodes, named, others } = await startCluster(2, ['--legs-per-worker=1']);
  const room = await nodes[0].createRoom({ mode: 'sfu' });
  const primary = named((await nodes[0].get(`/v1/rooms/${room}`)).node);
  const [survivor] = others(primary);
  const { token } = await primary.post(`/v1/rooms/${room}/tokens`, { allow: ['publish', 'watch'] });
  const alice = await browser.join(survivor, room, { token, name: 'Alice', video: SMALL, tone: 440 });
  const bob = await browser.join(survivor, room, { token, name: 'Bob', video: SMALL });
  const { items } = await survivor.get(`/v1/rooms/${room}/legs`);
  expect(new Set(items.map(({ node }) => node)).size).toBe(2);
  await Promise.all([bob.decodes(alice.id), bob.hears(alice.id), alice.decodes(bob.id)]);

  await primary.kill();
  const [aliceId, bobId] = await Promise.all(
    [alice, bob].map(({ page, id }) =>
      eventually(
        'a new leg',
        () => page.evaluate('call.state === "connected" && call.id'),
        (now) => now && now !== id,
      ),
    ),
  );
  await Promise.all([bob.decodes(aliceId), bob.hears(aliceId), alice.decodes(bobId)]);
  const names = await bob.page.evaluate('[...call.participants.values()].map(({ name }) => name).sort()');
  expect(names).toEqual(['Alice', 'Bob']);
}, 180_000);
