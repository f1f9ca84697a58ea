// With GAPS=N, the gaps that browsers play in N moves are printed for each room mode.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { eventually, useBrowser } from '../support/browser.ts';
import { startCluster } from '../support/cluster.ts';
import { until } from '../support/server.ts';

const browser = useBrowser();
const VIDEO = { width: 160, height: 90, fps: 15 };
const MEASURED_MOVES = Number(process.env.GAPS ?? 0);

async function startCall(count: number, mode: string) {
  const cluster = await startCluster(count, ['--drain-timeout=100']);
  const { nodes, named, others } = cluster;
  const { id: room, node } = await nodes[0].post('/v1/rooms', { mode });
  const first = named(node);
  // One guest's socket goes straight to the room's node, and the other's is passed on by another node.
  const guests = [
    await browser.join(first, room, { video: VIDEO, tone: 440 }),
    await browser.join(others(first)[0], room, { video: VIDEO, tone: 660 }),
  ];
  const [alice, bob] = guests;
  const converse = () =>
    Promise.all([bob.decodes(alice.id), bob.hears(alice.id), alice.decodes(bob.id), alice.hears(bob.id)]);
  for (const { page } of guests) await page.evaluate(openChat);
  await converse();
  const ownerOf = async () => named((await nodes[0].get(`/v1/rooms/${room}`)).node);

  /** Replaces a node by a new process, and returns how long its drain took. */
  async function replace(node) {
    const startedAt = performance.now();
    expect((await node.process.stop('SIGTERM')).code).toBe(0);
    const took = performance.now() - startedAt;
    await converse();
    await node.start();
    await cluster.meet();
    return took;
  }

  async function expectUndisturbed() {
    for (const { page, id } of guests) {
      expect(await page.evaluate('[call.id, call.state, chat.state, opens]')).toEqual([
        id,
        'connected',
        'open',
        1,
      ]);
      const ended = await page.evaluate("events.filter(([name]) => name === 'left' || name === 'close')");
      expect(ended.filter(([, value]) => value?.kind !== 'plain')).toEqual([]);
    }
  }
  return { ...cluster, room, first, guests, converse, ownerOf, replace, expectUndisturbed };
}

test('all three nodes are replaced in turn under a call, which keeps its ids, media and messages', async () => {
  const call = await startCall(3, 'sfu');
  const { nodes, guests, ownerOf, replace } = call;
  const [alice, bob] = guests;
  const sourcesOf = ({ page }) => page.evaluate('call.tracks.map(({ source }) => source).sort().join()');
  await alice.page.evaluate(`call.publish('screen', camera(${JSON.stringify({ ...VIDEO, fps: 5 })}))`);
  const hasScreen = () =>
    eventually(
      'the screen',
      () => sourcesOf(bob),
      (all) => all === 'camera,microphone,screen',
    );
  await hasScreen();
  // The screen must never be taken for a second camera while its mid changes.
  await bob.page.evaluate(`cameras = 1; call.on('track', () => {
    cameras = Math.max(cameras, call.tracks.filter(({ source }) => source === 'camera').length);
  }); 0`);
  for (const { page } of guests) await page.evaluate(attachOnce);
  for (const { page } of guests) await page.evaluate('startCounting()');
  // What the API sets later than the guest must outlast the guest's new socket.
  const legs = `/v1/rooms/${call.room}/legs`;
  await alice.page.evaluate("call.setName('Mine'); call.setPreferredLayer({ temporal: 1 })");
  await until('the update', async () => (await nodes[0].get(`${legs}/${alice.id}`)).preferredLayer);
  const options = { name: 'Given', preferredLayer: { spatial: 0 } };
  await nodes[0].patch(`${legs}/${alice.id}`, options);
  const waiting = new Set(nodes);
  while (waiting.size > 0) {
    const owner = await ownerOf();
    const node = waiting.has(owner) ? owner : [...waiting][0];
    waiting.delete(node);
    await replace(node);
    expect((await ownerOf()).id).not.toBe(node.id);
    for (const { page } of guests) await page.evaluate('keepsPlaying()');
  }
  const { name, preferredLayer } = await nodes[0].get(`${legs}/${alice.id}`);
  expect({ name, preferredLayer }).toEqual(options);
  await call.expectUndisturbed();
  await hasScreen();
  expect(await bob.page.evaluate('cameras')).toBe(1);
  const sent = await Promise.all(guests.map(({ page }) => page.evaluate('stopCounting()')));
  for (const [index, { page }] of guests.entries()) {
    const expected = Array.from({ length: sent[1 - index] }, (_, count) => [
      'same',
      `${guests[1 - index].id} ${count}`,
    ]).flat();
    const received = await eventually(
      'the messages',
      () => page.evaluate('received'),
      (all) => all.includes(expected.at(-1)),
    );
    expect(received).toEqual(expected);
  }
}, 300_000);

test('three guests move at once, with messages under way and routes that the API has paused', async () => {
  const { nodes, named, others } = await startCluster(2, ['--drain-timeout=100']);
  const { id: room, node } = await nodes[0].post('/v1/rooms', { mode: 'translator' });
  const [old, fresh] = [named(node), others(named(node))[0]];
  const guests = await Promise.all([440, 550, 660].map((tone) => browser.join(old, room, { tone })));
  const [alice, bob, carol] = guests;
  await Promise.all(guests.map(({ page }) => page.evaluate(openChat)));
  await until('the channels', async () => (await old.metric('weir_data_channels')) === 3);
  await Promise.all([bob.hears(alice.id), bob.hears(carol.id)]);
  const routesOf = async (weir) => (await weir.stats(room, bob.id)).routes;
  const { ssrc } = (await routesOf(old)).find(({ source }) => source.leg === alice.id);
  await old.post(`/v1/rooms/${room}/legs/${bob.id}/routes/${ssrc}/pause`);

  for (const { page } of guests) await page.evaluate('startCounting(500)');
  expect((await old.process.stop('SIGTERM')).code).toBe(0);
  const sent = await Promise.all(guests.map(({ page }) => page.evaluate('stopCounting()')));
  // In a translator an m-line's SSRC changes with its sender's, after which `getStats(track)` may find nothing.
  const hears = async ({ page, stats }, from: string) => {
    const energy = async () => {
      const id = await page.evaluate(
        `call.tracks.find(({ participant }) => participant === '${from}')?.track.id`,
      );
      return (
        (await stats('inbound-rtp')).find(({ trackIdentifier }) => trackIdentifier === id)
          ?.totalAudioEnergy ?? 0
      );
    };
    const before = await energy();
    await eventually(`sound from ${from}`, energy, (now) => now > before + 0.001);
  };
  await Promise.all([hears(bob, carol.id), hears(carol, alice.id), hears(alice, bob.id)]);
  const routes = Object.fromEntries((await routesOf(fresh)).map((route) => [route.source.leg, route]));
  expect(routes).toMatchObject({
    [alice.id]: { state: 'paused', packets: 0 },
    [carol.id]: { state: 'playing' },
  });
  for (const reader of guests) {
    const counts = guests.map((guest, index) => (guest === reader ? 0 : sent[index]));
    const total = 2 * counts.reduce((sum, count) => sum + count);
    await eventually(
      'the messages',
      () => reader.page.evaluate('received.length'),
      (count) => count >= total,
    );
    const received = await reader.page.evaluate('received');
    expect(received).toHaveLength(total);
    for (const [index, { id }] of guests.entries()) {
      const expected = Array.from({ length: counts[index] }, (_, count) => `${id} ${count}`);
      expect(received.filter((text) => text.startsWith(id))).toEqual(expected);
    }
  }
}, 120_000);

test('a mixed call comes back under its ids when the new node dies half way, and then moves', async () => {
  const call = await startCall(2, 'mixer');
  const { room, first, guests, others, converse } = call;
  const [fresh] = others(first);
  // A plain leg that does not move keeps the room on the old node.
  await first.join(room, { id: 'slow' });
  const events = await first.events();
  const allMoveTo = async ({ id: node }) => {
    for (const { id } of guests) await events.next('leg.moved', { leg: id, node });
    await converse();
  };
  await first.post('/v1/drain');
  await allMoveTo(fresh);
  await fresh.kill();
  await allMoveTo(first);
  await fresh.start();
  await allMoveTo(fresh);
  await first.delete(`/v1/rooms/${room}/legs/slow`);
  await until('the old node to exit', () => first.process.output.ended);
  await converse();
  await call.expectUndisturbed();
}, 300_000);

for (const mode of MEASURED_MOVES > 0 ? ['sfu', 'mixer'] : []) {
  test(`the gaps that browsers play in a ${mode} room`, async () => {
    const { guests, ownerOf, replace } = await startCall(2, mode);
    // One guest attaches its tracks once, and the other follows the events.
    await guests[0].page.evaluate(attachOnce);
    for (const { page } of guests) await page.evaluate(watchGaps);
    const takeGaps = () => Promise.all(guests.map(({ page }) => page.evaluate('takeGaps()')));
    for (let move = 0; move < MEASURED_MOVES; move++) {
      const owner = await ownerOf();
      await sleep(1000);
      await takeGaps();
      const gaps = owner.process.exited.then(takeGaps);
      const drain = Math.round(await replace(owner));
      console.log(mode, JSON.stringify({ drain, gaps: await gaps }));
    }
  }, 300_000);
}

// The rest runs in the page.

async function openChat() {
  const chat = call.openChannel('chat');
  Object.assign(window, { chat, received: [], opens: 0 });
  chat.on('message', (text) => received.push(text.trim()));
  chat.on('open', () => window.opens++);
  let [count, timer] = [0, 0];
  window.startCounting = (size = 0) => {
    timer = setInterval(() => {
      chat.send('same'.padEnd(size));
      chat.send(`${call.id} ${count++}`);
    }, 10);
  };
  window.stopCounting = () => {
    clearInterval(timer);
    return count;
  };
  await new Promise((resolve) => chat.on('open', resolve));
}

/** Gives each track to an element that is in no document, as an application that knows nothing of moves might. */
async function attachOnce() {
  const players = call.tracks.map(({ track, source }) => {
    const element = document.createElement(track.kind);
    element.srcObject = new MediaStream([track]);
    return { element, source };
  });
  await Promise.all(players.map(({ element }) => element.play()));
  // The page's own listener would give each new audio track a second player.
  call.on('track', () => {
    for (const element of document.querySelectorAll('audio')) element.srcObject = null;
  });
  const playedBy = (element) =>
    element.getVideoPlaybackQuality?.().totalVideoFrames ?? 10 * element.currentTime;
  window.keepsPlaying = async () => {
    for (const { element, source } of players) {
      const { track } = call.tracks.find((each) => each.source === source);
      if (element.srcObject.getTracks().some((each) => each !== track)) throw new Error(`A stale ${source}`);
      const [before, deadline] = [playedBy(element), Date.now() + 30_000];
      while (element.paused || playedBy(element) < before + 2) {
        if (Date.now() > deadline) throw new Error(`The ${source} stands still`);
        await new Promise((resolve) => setTimeout(resolve, 50));
      }
    }
  };
}

/**
 * `takeGaps` gives the longest times, in ms, between two audio packets that were played, and between two decoded
 * frames. Concealed audio counts as a gap.
 */
function watchGaps() {
  let gaps = { audio: 0, video: 0 };
  const last = {};
  const note = (kind, time) => {
    gaps[kind] = Math.max(gaps[kind], Math.round(time - (last[kind] ?? time)));
    last[kind] = Math.max(time, last[kind] ?? time);
  };
  setInterval(() => {
    const { track } = call.tracks.find(({ track }) => track.kind === 'audio') ?? {};
    const receiver = call.connection.getReceivers().find((each) => each.track === track);
    const [latest] = receiver?.getSynchronizationSources() ?? [];
    if (latest) note('audio', latest.timestamp);
  }, 10);
  const write = (frame) => {
    frame.close();
    note('video', performance.now());
  };
  const watch = ({ track, source }) => {
    if (source === 'camera')
      new MediaStreamTrackProcessor({ track }).readable.pipeTo(new WritableStream({ write }));
  };
  call.tracks.forEach(watch);
  call.on('track', watch);
  window.takeGaps = () => {
    const taken = gaps;
    gaps = { audio: 0, video: 0 };
    return taken;
  };
}
