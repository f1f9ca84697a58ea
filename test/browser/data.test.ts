import { fileURLToPath } from 'node:url';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { eventually, SMALL, useBrowser } from '../support/browser.ts';
import { startCluster } from '../support/cluster.ts';
import { startRelay } from '../support/relay.ts';
import { restartable } from '../support/restarts.ts';
import { startServer, type TestServer } from '../support/server.ts';

const browser = useBrowser();
let weir: TestServer;
beforeAll(async () => {
  weir = await startServer();
});
afterAll(() => weir.stop());

const upTo = (count) => [...Array(count).keys()];
const statsOf = (room, { id }) => weir.stats(room, id);
const waitFor = ({ page }, expression) => eventually(expression, () => page.evaluate(expression), Boolean);

/** Opens a label for each. A page then has `channels[label]`, and what it got there in `got[label]`. */
async function open(people, label, options = {}) {
  const inPage = ([label, options]) => {
    window.channels ??= {};
    window.got ??= {};
    channels[label] = call.openChannel(label, options);
    got[label] = [];
    channels[label].on('message', (data) => got[label].push(data));
  };
  for (const { page } of people) await page.evaluate(inPage, [label, options]);
  for (const person of people) await waitFor(person, `channels['${label}'].state === 'open'`);
}

/** A browser calls its channel open before Weir has heard of it. */
const opened = (room, person, count) =>
  eventually(
    'Weir to open channels',
    () => statsOf(room, person),
    ({ data }) => data?.channels.length === count,
  );

test('two browsers exchange 10 MB intact, each way at once, during a call', async () => {
  const room = await weir.createRoom({ mode: 'sfu' });
  const people = [];
  for (const name of ['a', 'b'])
    people.push(await browser.join(weir, room, { name, video: SMALL, tone: 440 }));
  await open(people, 'file');
  for (const person of people) await opened(room, person, 1);
  const send = async () => {
    window.digest = async (parts) =>
      new Uint8Array(await crypto.subtle.digest('SHA-256', await new Blob(parts).arrayBuffer())).join();
    const parts = Array.from({ length: 160 }, () => crypto.getRandomValues(new Uint8Array(65_536)));
    for (const part of parts) await channels.file.send(part);
    return digest(parts);
  };
  const [a, b] = people;
  const [sent] = await Promise.all([
    Promise.all(people.map(({ page }) => page.evaluate(send))),
    a.decodes(b.id),
    b.hears(a.id),
  ]);
  for (const person of people) await waitFor(person, 'got.file.length === 160');
  expect(await Promise.all([b, a].map(({ page }) => page.evaluate('digest(got.file)')))).toEqual(sent);
  await b.decodes(a.id);
  const { data, drops } = await statsOf(room, a);
  expect(data.channels).toMatchObject([{ label: 'file', bytesReceived: 10 << 20, bytesSent: 10 << 20 }]);
  expect(drops['malformed-sctp']).toBeUndefined();
}, 180_000);

test('every kind of channel and message works over a lossy path, and channels close from either end', async () => {
  const room = await weir.createRoom({ mode: 'translator' });
  const relay = await startRelay(weir.ports.first);
  const people = [
    await browser.join(weir, room, { via: relay }),
    await browser.join(weir, room, { via: relay }),
  ];
  const [a, b] = people;
  const kinds = {
    reliable: { protocol: 'prötocol' },
    unordered: { ordered: false },
    once: { maxRetransmits: 0 },
    loose: { ordered: false, maxRetransmits: 0 },
    timed: { maxPacketLifeTime: 1 },
  };
  for (const [label, options] of Object.entries(kinds)) await open(people, label, options);
  await opened(room, b, 5);
  expect((await opened(room, a, 5)).data.channels).toMatchObject(
    Object.entries(kinds).map(([label, options]) => ({ label, ordered: true, ...options })),
  );

  await a.page.evaluate(() =>
    Promise.all(
      ['héllo', '', new Uint8Array(0), new Uint8Array(262_144)].map((m) => channels.reliable.send(m)),
    ),
  );
  await waitFor(b, 'got.reliable.length === 4');
  expect(await b.page.evaluate('got.reliable.splice(0).map((m) => m.byteLength ?? m)')).toEqual([
    'héllo',
    '',
    0,
    262_144,
  ]);

  for (const path of [relay.up, relay.down]) path.set({ loss: 0.05, delay: 5 });
  await a.page.evaluate(async () => {
    for (let number = 0; number < 60; number++) {
      for (const channel of Object.values(channels)) await channel.send(`${number}`.padEnd(1500));
      await new Promise((resolve) => setTimeout(resolve, 30));
    }
  });
  await waitFor(b, 'got.reliable.length === 60 && got.unordered.length === 60');
  for (const path of [relay.up, relay.down]) path.set({ loss: 0 });
  for (const label of ['once', 'loose', 'timed']) {
    const probe = () =>
      a.page.evaluate(`channels.${label}.send('end')`).then(() => b.page.evaluate(`got.${label}.at(-1)`));
    await eventually(`${label} to get past its losses`, probe, (last) => last === 'end');
  }
  const numbers = async (label) =>
    (await b.page.evaluate(`got.${label}`)).filter((m) => m !== 'end').map(Number);
  expect(await numbers('reliable')).toEqual(upTo(60));
  expect(new Set(await numbers('unordered'))).toEqual(new Set(upTo(60)));
  const once = await numbers('once');
  expect(once).toEqual(upTo(60).filter((number) => once.includes(number)));
  expect(once.length + (await numbers('loose')).length).toBeLessThan(120);

  await a.page.evaluate(
    "window.raw = call.connection.createDataChannel('raw'); raw.onopen = () => { raw.send('x'); raw.close(); }; 0",
  );
  await waitFor(a, "raw.readyState === 'closed'");
  await a.page.evaluate(
    "call.openChannel('x'.repeat(300)).on('close', (error) => { window.refused = error.code; }); 0",
  );
  await waitFor(a, "window.refused === 'closed'");
  await a.page.evaluate('channels.reliable.close()');
  await opened(room, a, 4);
  await open([a], 'reliable');
  await a.page.evaluate("channels.reliable.send('again')");
  await waitFor(b, "got.reliable.at(-1) === 'again'");
}, 180_000);

test('a connection with data alone takes an offer from Weir, and ends its channels with its leg', async () => {
  const room = await weir.createRoom({ mode: 'mixer' });
  const legs = `/v1/rooms/${room}/legs`;
  const leg = await weir.post(legs, { offer: { security: 'webrtc', codecs: [], data: true } });
  const page = await browser.blank(weir.url);
  const sdp = await page.evaluate(async (sdp) => {
    const connection = new RTCPeerConnection();
    await connection.setRemoteDescription({ type: 'offer', sdp });
    Object.assign(window, { connection, channel: connection.createDataChannel('solo') });
    await connection.setLocalDescription();
    return connection.localDescription.sdp;
  }, leg.sdp);
  await weir.patch(`${legs}/${leg.id}`, { sdp });
  await opened(room, leg, 1);
  await weir.delete(`${legs}/${leg.id}`);
  await waitFor({ page }, "channel.readyState === 'closed'");
});

test('after kill -9, channels open again on the same legs, and media with them', async () => {
  const server = await restartable();
  const room = await server.createRoom({ mode: 'sfu' });
  const [a, b] = [
    await browser.join(server, room, { video: SMALL, tone: 440 }),
    await browser.join(server, room),
  ];
  await open([a, b], 'chat');
  // Published late, so that the new connection has its m-lines in another order.
  await b.page.evaluate((picture) => call.publish('camera', camera(picture)), SMALL);
  await Promise.all([a.decodes(b.id), b.decodes(a.id)]);
  for (const { page } of [a, b])
    await page.evaluate("channels.chat.on('open', () => { window.reopened = true; }); 0");
  await server.restart();
  for (const person of [a, b]) {
    await waitFor(person, "window.reopened && call.state === 'connected'");
    await eventually(
      'its channel',
      () => server.stats(room, person.id),
      ({ data }) => data.channels.length === 1,
    );
  }
  await a.page.evaluate("channels.chat.send('back')");
  await waitFor(b, "got.chat[0] === 'back'");
  await Promise.all([a.decodes(b.id), b.decodes(a.id), b.hears(a.id)]);
  expect(new Set(await server.legIds(room))).toEqual(new Set([a.id, b.id]));
}, 180_000);

const crashing = {
  NODE_OPTIONS: `--require "${fileURLToPath(new URL('../plane/crash-on-signal.cjs', import.meta.url))}"`,
  PLANTED_BUG: 'first',
};
const spreads = {
  workers: async () => [await restartable({ args: ['--workers=3', '--legs-per-worker=1'], env: crashing })],
  nodes: async () => (await startCluster(3, ['--legs-per-worker=1'], undefined, crashing)).nodes,
};

test.each(Object.keys(spreads))(
  'between browsers on different %s, no message is lost when the relay between them crashes, or the sender leaves',
  async (kind) => {
    const servers = await spreads[kind]();
    const room = await servers[0].createRoom({ mode: 'sfu' });
    const { node } = await servers[0].get(`/v1/rooms/${room}`);
    const primary = servers.find(({ id }) => id === node);
    await primary.join(room);
    const people = [await browser.join(primary, room), await browser.join(primary, room)];
    const { items } = await primary.get(`/v1/rooms/${room}/legs`);
    expect(new Set(items.map((leg) => `${leg.node} ${leg.worker}`)).size).toBe(3);
    await open(people, 'file');
    const [a, b] = people;
    const received = (person) => primary.stats(room, person.id).then(({ data }) => data.channels[0]);
    for (const person of people) await eventually('its channel', () => received(person), Boolean);
    const numbersAt = ({ page }) => page.evaluate('got.file.map(Number)');

    const events = await primary.events();
    const talk = async () => {
      for (window.sent = 0; !window.done; sent++) {
        await channels.file.send(`${sent}`.padEnd(4000));
        await new Promise((resolve) => setTimeout(resolve, 5));
      }
      return sent;
    };
    const talking = Promise.all(people.map(({ page }) => page.evaluate(talk)));
    for (const person of people) await waitFor(person, 'got.file.length > 20');
    primary.process.child.kill('SIGUSR2');
    await events.next('worker.replaced', { worker: 0 });
    for (const { page } of people) await page.evaluate('window.done = true');
    const [fromA, fromB] = await talking;
    await waitFor(a, `got.file.at(-1).trim() === '${fromB - 1}'`);
    expect(await numbersAt(a)).toEqual(upTo(fromB));

    const total = fromA + 40;
    await a.page.evaluate(async (total) => {
      for (; sent < total; sent++) await channels.file.send(`${sent}`.padEnd(60_000));
    }, total);
    while ((await received(a)).messagesReceived < total);
    await primary.delete(`/v1/rooms/${room}/legs/${a.id}`);
    await events.next('relay.closed', { reason: 'empty' });
    await waitFor(b, `got.file.length >= ${total}`);
    expect(await numbersAt(b)).toEqual(upTo(total));
  },
  180_000,
);

test('a channel reports the loss of its association, and the call goes on', async () => {
  const b = await browser.join(weir, await weir.createRoom({ mode: 'sfu' }));
  await open([b], 'chat');
  await b.page.evaluate(async () => {
    channels.chat.on('close', (error) => Object.assign(window, { lost: error.code }));
    const churn = (resolve) => {
      const channel = call.connection.createDataChannel('churn');
      channel.onopen = () => channel.close();
      channel.onclose = resolve;
    };
    while (channels.chat.state === 'open') {
      // A channel that is made just as the association ends may never open, and so never close.
      const round = Promise.all(Array.from({ length: 400 }, () => new Promise(churn)));
      await Promise.race([round, new Promise((resolve) => setTimeout(resolve, 1000))]);
    }
  });
  await waitFor(b, "window.lost === 'closed' && call.state === 'connected'");
});

test("the conference page's chat shows markup as text, and counts what is unread", async () => {
  const room = await weir.createRoom({ mode: 'sfu' });
  const pages = [];
  for (const name of ['<b>Ada</b>', 'Grace']) {
    const page = await browser.open(`${weir.url}/?room=${room}`);
    await page.fill('#name', name);
    await page.click('#lobby button');
    pages.push(page);
  }
  const legs = () => weir.get(`/v1/rooms/${room}/legs`);
  for (const leg of (await eventually('both legs', legs, ({ items }) => items.length === 2)).items)
    await opened(room, leg, 1);
  const [ada, grace] = pages;
  const markup = '<img src=x onerror="document.title = 1"> & hello';
  await ada.click('#chat');
  await ada.fill('#chat-text', markup);
  await ada.press('#chat-text', 'Enter');
  await grace.locator('#chat-unread', { hasText: '1' }).waitFor();
  await grace.click('#chat');
  await grace.fill('#chat-text', 'Hello, Ada');
  await grace.press('#chat-text', 'Enter');
  await ada.locator('#chat-log li', { hasText: 'Grace' }).waitFor();
  expect(await grace.locator('#chat-log li > *').allTextContents()).toEqual([
    '<b>Ada</b>',
    markup,
    'You',
    'Hello, Ada',
  ]);
  expect(await grace.locator('#chat-log :is(img, b)').count()).toBe(0);
});
