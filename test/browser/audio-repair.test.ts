import { expect, onTestFinished, test } from 'vitest';
import { eventually, useBrowser } from '../support/browser.ts';
import { startRelay } from '../support/relay.ts';
import { startServer } from '../support/server.ts';

const browser = useBrowser();

test('Chromium sends RED, plays what Weir repeats for it, and asks for lost audio again', async () => {
  const weir = await startServer();
  onTestFinished(() => weir.stop());
  const room = await weir.createRoom({ mode: 'sfu' });
  const relay = await startRelay(weir.ports.first);
  const viewer = await browser.join(weir, room, { via: relay });
  const { id } = await browser.join(weir, room, { tone: 440 });
  await viewer.hears(id);
  relay.down.set({ loss: 0.1 });

  const route = async () => (await weir.stats(room, viewer.id)).routes.find(({ kind }) => kind === 'audio');
  await eventually('redundancy', route, ({ redundancy }) => redundancy >= 2);
  // Chromium discards each redundant block that it has already, so only RED can make those outnumber the packets.
  const inbound = () => viewer.inbound(id, 'audio');
  await eventually(
    'redundant blocks',
    inbound,
    ({ packetsDiscarded, packetsReceived }) => packetsDiscarded > packetsReceived,
  );
  await eventually('a NACK', inbound, ({ nackCount }) => nackCount > 0);
  await eventually('a resend', route, ({ repair }) => repair.resent > 0);
  await viewer.hears(id);
  expect(await weir.metric('weir_red_packets_total', { direction: 'in' })).toBeGreaterThan(100);
}, 90_000);
