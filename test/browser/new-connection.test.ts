// What an application keeps when the client library replaces its peer connection.
import { expect, test } from 'vitest';
import { eventually, SMALL, useBrowser } from '../support/browser.ts';
import { startCluster } from '../support/cluster.ts';
import { restartable } from '../support/restarts.ts';

const browser = useBrowser();
const INTERFACES = ['transform', 'createEncodedStreams'];

async function openLibrary(weir) {
  const page = await browser.blank(weir.url);
  await page.evaluate("import('/web/client/index.js').then((client) => { window.client = client; })");
  return page;
}

/** A guest for each interface, whose application gives transforms to its first connection only. */
function joinUnprepared(weir, room: string) {
  return Promise.all(
    INTERFACES.map(async (way) => {
      const page = await openLibrary(weir);
      return { page, id: await page.evaluate(transformOnce, { room, way }) };
    }),
  );
}

test('a drain moves guests that prepare their transforms, and leaves those that would lose them', async () => {
  const { nodes, named, others } = await startCluster(2, ['--drain-timeout=100']);
  const { id: room, node } = await nodes[0].post('/v1/rooms', { mode: 'sfu' });
  const [old, fresh] = [named(node), others(named(node))[0]];
  const alice = await browser.join(old, room, { video: SMALL, tone: 440, encrypt: true });
  // Bob's transform fails for good at the first frame that is not encrypted. So he takes no clear audio from the
  // unprepared, whose slot could later be Alice's.
  const bob = await browser.join(old, room, { encrypt: true });
  await old.patch(`/v1/rooms/${room}/legs/${bob.id}`, { subscribe: [alice.id] });
  const unprepared = await joinUnprepared(old, room);
  await bob.decodes(alice.id);

  const events = await fresh.events();
  await old.post('/v1/drain');
  for (const { id } of [alice, bob]) await events.next('leg.moved', { leg: id });
  for (const { page } of [alice, bob]) await page.waitForFunction('call.connection !== first');
  await Promise.all([bob.decodes(alice.id), bob.hears(alice.id)]);
  for (const { page, id } of unprepared) {
    await page.waitForFunction('warnings.length > 0');
    expect(await page.evaluate('[call.state, call.connection === first, offered.size]')).toEqual([
      'connected',
      true,
      1,
    ]);
    expect((await fresh.get(`/v1/rooms/${room}/legs/${id}`)).node).toBe(old.id);
  }
}, 120_000);

test.each([
  ['reopen its channels', []],
  ['join again', ['--state=none']],
])('a guest that must %s keeps its transforms, or ends', async (_, args) => {
  const weir = await restartable();
  const { id: room } = await weir.post('/v1/rooms', { id: 'main', mode: 'sfu' });
  const alice = await browser.join(weir, room, { video: SMALL, encrypt: true });
  const unprepared = await joinUnprepared(weir, room);
  for (const { page } of [alice, ...unprepared])
    await page.evaluate("new Promise((resolve) => call.openChannel('chat').on('open', resolve))");
  // A source that is stopped now has its transform too when it starts again.
  await alice.page.evaluate("call.publish('camera', null)");
  await weir.restart(...args);

  for (const { page } of unprepared) {
    await page.waitForFunction("call.state === 'closed'");
    expect(await page.evaluate('[code, offered.size]')).toEqual(['transforms-lost', 1]);
  }
  await alice.page.waitForFunction("call.connection !== first && call.state === 'connected'");
  await alice.page.evaluate(`call.publish('camera', camera(${JSON.stringify(SMALL)}))`);
  const bob = await browser.join(weir, room, { encrypt: true });
  await bob.decodes(await alice.page.evaluate('call.id'), { count: 3 });
});

test('an exception in prepareTransceiver ends the call before the track is sent', async () => {
  const page = await openLibrary(await restartable());
  const outcome = await page.evaluate(async () => {
    const prepareTransceiver = ({ direction }) => {
      if (direction === 'sendonly') throw new Error('No key');
    };
    const call = new client.Call({ url: location.origin, room: 'main', prepareTransceiver });
    await call.join();
    const closed = new Promise((resolve) => call.on('close', resolve));
    await call.publish('microphone', microphone(440)).catch(() => {});
    return [(await closed).message, call.connection.signalingState];
  });
  expect(outcome).toEqual([expect.stringContaining('No key'), 'closed']);
});

test('the library shares the srcObject setter, gives it back, and keeps no element alive', async () => {
  const page = await openLibrary(await restartable());
  expect(await page.evaluate(shareSetter)).toEqual({
    optedOut: true,
    foundByBoth: [1, 1],
    givenBack: true,
    otherSaw: 2,
    isOtherOnTop: true,
    foundBeneath: 1,
    // The first release had these as plain properties, which programs copy, assign and observe.
    plain: ['connection', 'tracks', 'speaker'],
  });
  const isCollected = () => page.requestGC().then(() => page.evaluate('dropped.deref() === undefined'));
  await eventually('the element to be collected', isCollected, Boolean);
});

// The rest runs in the page.

async function transformOnce({ room, way }) {
  const call = new client.Call({ url: location.origin, room });
  const first = call.connection;
  const worker = new Worker(
    URL.createObjectURL(new Blob(['onrtctransform = ({ transformer: t }) => t.readable.pipeTo(t.writable)'])),
  );
  const add = first.addTransceiver.bind(first);
  first.addTransceiver = (...parameters) => {
    const added = add(...parameters);
    if (added.direction !== 'sendonly') return added;
    if (way === 'transform') added.sender.transform = new RTCRtpScriptTransform(worker);
    else {
      const { readable, writable } = added.sender.createEncodedStreams();
      readable.pipeTo(writable);
    }
    return added;
  };
  Object.assign(window, { call, first, warnings: [], offered: new Set() });
  console.warn = (text) => warnings.push(text);
  const { setLocalDescription } = RTCPeerConnection.prototype;
  RTCPeerConnection.prototype.setLocalDescription = function (...parameters) {
    offered.add(this);
    return setLocalDescription.apply(this, parameters);
  };
  call.on('close', (error) => Object.assign(window, { code: error?.code }));
  await call.publish('microphone', microphone(660));
  await call.join();
  return call.id;
}

async function shareSetter() {
  const { prototype } = HTMLMediaElement;
  const setter = () => Object.getOwnPropertyDescriptor(prototype, 'srcObject').set;
  const native = setter();
  // Vitest would rewrite an `import()` that it saw here.
  const load = new Function('url', 'return import(url)');
  const [players, copy] = [await load('/web/client/players.js'), await load('/web/client/players.js?copy')];
  const newCall = (options = {}) => new client.Call({ url: location.origin, room: 'main', ...options });
  const track = microphone(440);
  const play = (one) => Object.assign(new Audio(), { srcObject: new MediaStream([one]) });
  const results = { otherSaw: 0 };

  newCall({ keepPlayers: false });
  results.optedOut = setter() === native;

  const [one, two] = [newCall(), newCall()];
  copy.watchPlayers(copy);
  one.close();
  window.kept = [play(track)];
  results.foundByBoth = [players, copy].map(({ playersOf }) => playersOf(track).length);
  copy.unwatchPlayers(copy);
  two.close();
  results.givenBack = setter() === native;

  const call = newCall();
  const beneath = setter();
  function other(source) {
    results.otherSaw++;
    beneath.call(this, source);
  }
  Object.defineProperty(prototype, 'srcObject', { set: other });
  call.close();
  window.call = newCall();
  results.isOtherOnTop = setter() === other;
  kept.push(play(track));
  results.foundBeneath = players.playersOf(track).length;
  const dropped = Object.assign(new Audio(), { srcObject: new MediaStream() });
  // Chromium itself keeps an element that is loading a stream.
  native.call(dropped, null);
  window.dropped = new WeakRef(dropped);
  results.plain = ['connection', 'tracks', 'speaker'].filter(
    (name) => Object.getOwnPropertyDescriptor(call, name)?.writable,
  );
  return results;
}
