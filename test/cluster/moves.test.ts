// With GAPS set, the gaps that plain legs hear in a drain are printed for each room mode.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { LegOptionsSchema } from '../../src/leg/options.ts';
import { RoomOptionsSchema } from '../../src/room/description.ts';
import { keysOf } from '../../src/storage/redis/scripts.ts';
import { restartInPlace, speak, startCluster } from '../support/cluster.ts';
import { webRtcOffer } from '../support/guest.ts';
import { connect, ngClient } from '../support/ng.ts';
import { readRtp, rtp } from '../support/packets.ts';
import { download, probe } from '../support/recordings.ts';
import { scratchFolder } from '../support/restarts.ts';
import { reservePorts, udpClient, until } from '../support/server.ts';
import { SrtpEndpoint } from '../support/srtp-endpoint.ts';

const TIMEOUT = 120_000;
const BYE = 203;
const portOf = (sdp: string) => Number(/^m=audio (\d+)/m.exec(sdp)[1]);
const keyOf = (sdp: string) => /inline:([\w+/]+)/.exec(sdp)[1];
const originOf = (sdp: string) => /^o=\S+ (\d+) (\d+)/m.exec(sdp).slice(1).map(Number);
const isOn = (node, port: number) => port >= node.ports.first && port <= node.ports.last;

async function startRoom(count: number, mode: string, args: string[] = []) {
  const cluster = await startCluster(count, ['--drain-timeout=100', ...args]);
  const { id: room, node } = await cluster.nodes[0].post('/v1/rooms', { mode });
  const old = cluster.named(node);
  const [fresh] = cluster.others(old);
  return { ...cluster, room, old, fresh, legs: `/v1/rooms/${room}/legs` };
}

/** Points an endpoint of `join` at the address in a `leg.moving` event, as a re-INVITE would. */
function follow(endpoint, { sdp }) {
  endpoint.send = (packet) => endpoint.rtp.send(packet, portOf(sdp));
}

/** Sends a loud PCMU tone until the test ends. */
function talk(endpoint, ssrc = 7) {
  const payload = Buffer.from(Array.from({ length: 160 }, (_, index) => (index & 4 ? 0x10 : 0x90)));
  const start = performance.now();
  let sequence = 0;
  const timer = setInterval(() => {
    for (; 20 * sequence < performance.now() - start; sequence++)
      endpoint.send(rtp({ ssrc, sequence, timestamp: 160 * sequence, payload }));
  }, 20);
  onTestFinished(() => clearInterval(timer));
}

function hasBye(compound: Buffer) {
  for (let at = 0; at < compound.length; at += 4 + 4 * compound.readUInt16BE(at + 2))
    if (compound[at + 1] === BYE) return true;
  return false;
}

test(
  'a drain moves plain and SDES legs one by one, waits for WHIP, and hands the room over',
  async () => {
    const { room, old, fresh, legs } = await startRoom(2, 'sfu');
    const [alice, bob] = [await old.join(room, { id: 'alice' }), await old.join(room, { id: 'bob' })];
    const headers = { 'content-type': 'application/sdp' };
    const whip = await old.request('POST', `/whip/${room}`, webRtcOffer('sendonly'), headers);

    const [socket, srtp] = [await udpClient(), new SrtpEndpoint()];
    const lines = ['v=0', 'o=- 1 1 IN IP4 127.0.0.1', 's=-', 'c=IN IP4 127.0.0.1', 't=0 0'];
    const sdp = [...lines, `m=audio ${socket.port} RTP/SAVP 0`, 'a=rtcp-mux', `a=${srtp.crypto}`, ''].join(
      '\r\n',
    );
    let secure = await old.createLeg(room, { id: 'secure', sdp });
    srtp.trust(keyOf(secure.sdp));
    const listener = new SrtpEndpoint();
    listener.trust(keyOf(secure.sdp));
    socket.socket.on('message', (datagram) => listener.receive(datagram));
    const seal = (packet) => srtp.seal(packet, carol.sequence - 1);
    const carol = {
      rtp: socket,
      sequence: 0,
      send: (packet) => socket.send(seal(packet), portOf(secure.sdp)),
    };
    // The rollover counter ends at 2, which a relay that had not been told could not guess.
    for (; carol.sequence < 2 * 0x10000; carol.sequence += 30_000) await speakWrapping(carol, alice);
    await speakWrapping(carol, alice);
    await speak(alice, bob);

    const events = await fresh.events();
    const statuses = new Set();
    const poller = setInterval(async () => statuses.add((await fresh.request('GET', legs)).status), 25);
    onTestFinished(() => clearInterval(poller));
    await old.post('/v1/drain');
    const late = await old.join(room, { id: 'late' });
    expect([late.leg.node, isOn(fresh, late.leg.local.port)]).toEqual([fresh.id, true]);
    const moving = await events.next('leg.moving', { leg: 'alice', node: fresh.id });
    expect(isOn(fresh, moving.local.port)).toBe(true);
    expect(await fresh.get(`${legs}/alice`)).toMatchObject({ node: old.id, moving: { sdp: moving.sdp } });
    await speak(alice, bob, late);

    // Alice moves by sending to the new address.
    follow(alice, moving);
    await speak(alice, bob, late);
    await events.next('leg.moved', { leg: 'alice', node: fresh.id });
    await speak(bob, alice, late);

    // Bob moves by a change to his media, which a bad one does not bring about.
    const bobMoving = await events.next('leg.moving', { leg: 'bob' });
    expect((await fresh.request('PATCH', `${legs}/bob`, { sdp: 'nonsense' })).status).toBe(400);
    expect((await fresh.patch(`${legs}/bob`, { name: 'Bob' })).node).toBe(old.id);
    const changed = await fresh.patch(`${legs}/bob`, { ptime: 20 });
    expect(changed).toMatchObject({ node: fresh.id, name: 'Bob', local: bobMoving.local });
    follow(bob, bobMoving);

    // The SDES leg keeps its key in the next version of its SDP, and answers it.
    const offered = await events.next('leg.moving', { leg: 'secure' });
    const [session, version] = originOf(secure.sdp);
    expect(originOf(offered.sdp)).toEqual([session, version + 1]);
    expect(keyOf(offered.sdp)).toBe(keyOf(secure.sdp));
    secure = await fresh.patch(`${legs}/secure`, { sdp, sdpType: 'answer' });
    expect([portOf(secure.sdp), keyOf(secure.sdp)]).toEqual([portOf(offered.sdp), keyOf(offered.sdp)]);
    await speakWrapping(carol, alice, bob);

    expect(old.process.output.ended).toBe(false);
    await fresh.delete(whip.headers.get('location'));
    expect((await old.process.exited).code).toBe(0);
    expect(await events.next('room.moved')).toMatchObject({ room, from: old.id, node: fresh.id, legs: [] });
    expect((await fresh.get('/v1/rooms')).items).toMatchObject([{ id: room, node: fresh.id }]);
    clearInterval(poller);
    expect([...statuses]).toEqual([200]);
    const ended = events.all.filter(({ type }) => ['leg.left', 'room.closed'].includes(type));
    expect(ended).toMatchObject([{ leg: expect.stringMatching(/^whip-/) }]);
    expect([alice, bob, late].flatMap(({ rtcp }) => rtcp.received).filter(hasBye)).toEqual([]);
    expect(await fresh.metric('weir_cluster_handovers_total', { direction: 'in' })).toBe(1);

    // The new node has stored the legs as its own, and neither node repeats an SRTP index.
    const atHandover = listener.rtp.length;
    await speak(alice, bob);
    await until('SRTP', () => listener.rtp.length > atHandover);
    await fresh.restart();
    const before = listener.rtp.length;
    await speak(alice, bob, late);
    await speakWrapping(carol, alice);
    await until('SRTP after the restart', () => listener.rtp.length > before);
    expect(listener.faults).toEqual([]);
  },
  TIMEOUT,
);

/** As `speak`, for an endpoint whose `sequence` is an SRTP index of more than 16 bits. */
function speakWrapping(speaker, ...listeners) {
  const word = `index ${speaker.sequence}`;
  return until(`"${word}" to arrive`, () => {
    speaker.send(rtp({ ssrc: 7, sequence: speaker.sequence++ & 0xffff, payload: Buffer.from(word) }));
    return listeners.every(({ rtp }) =>
      rtp.received.some((packet) => String(readRtp(packet).payload) === word),
    );
  });
}

test(
  'if the new node dies half way, the call goes on at the old one, and moves when a node returns',
  async () => {
    const { room, old, fresh } = await startRoom(2, 'translator');
    const [alice, bob] = [await old.join(room, { id: 'alice' }), await old.join(room, { id: 'bob' })];
    const events = await old.events();
    await old.post('/v1/drain');
    const first = await events.next('leg.moving', { leg: 'bob' });
    follow(alice, await events.next('leg.moving', { leg: 'alice' }));
    await speak(alice, bob);
    await events.next('leg.moved', { leg: 'alice' });

    await fresh.kill();
    const cancelled = await events.next('leg.moving', { leg: 'bob', cancelled: true, node: old.id });
    expect(portOf(cancelled.sdp)).toBe(bob.leg.local.port);
    expect(originOf(cancelled.sdp)[1]).toBe(originOf(first.sdp)[1] + 1);
    follow(alice, await events.next('leg.moving', { leg: 'alice', node: old.id }));
    await Promise.all([speak(alice, bob), speak(bob, alice)]);

    await fresh.start();
    follow(alice, await events.next('leg.moving', { leg: 'alice', node: fresh.id }));
    follow(bob, await events.next('leg.moving', { leg: 'bob', node: fresh.id }));
    await Promise.all([speak(alice, bob), speak(bob, alice)]);
    await old.process.exited;
    await speak(alice, bob);
    expect(await fresh.legIds(room)).toEqual(['alice', 'bob']);
    expect(events.all.filter(({ type }) => type === 'leg.left')).toEqual([]);
  },
  TIMEOUT,
);

test(
  'an SDES leg whose relay is lost gets a new key, as the SRTP indices that it used are not known',
  async () => {
    const { room, old, fresh, legs } = await startRoom(2, 'translator');
    const [socket, srtp] = [await udpClient(), new SrtpEndpoint()];
    const head = ['v=0', 'o=- 1 1 IN IP4 127.0.0.1', 's=-', 'c=IN IP4 127.0.0.1', 't=0 0'];
    const sdp = [...head, `m=audio ${socket.port} RTP/SAVP 0`, 'a=rtcp-mux', `a=${srtp.crypto}`, ''].join(
      '\r\n',
    );
    const first = await old.createLeg(room, { id: 'secure', sdp });
    const alice = await old.join(room, { id: 'alice' });
    const events = await old.events();
    await old.post('/v1/drain');
    await events.next('leg.moving', { leg: 'secure' });
    await old.patch(`${legs}/secure`, { sdp, sdpType: 'answer' });
    await fresh.kill();
    const back = await events.next('leg.moving', { leg: 'secure', node: old.id });
    expect(keyOf(back.sdp)).not.toBe(keyOf(first.sdp));
    srtp.trust(keyOf(back.sdp));
    socket.socket.on('message', (datagram) => srtp.receive(datagram));
    talk(alice);
    await until('SRTP', () => srtp.rtp.length > 0);
    socket.send(srtp.seal(rtp({ ssrc: 9, sequence: 1 }), 1), portOf(back.sdp));
    await until('its packet', () => alice.rtp.received.some((packet) => readRtp(packet).ssrc === 9));
  },
  TIMEOUT,
);

test(
  'a mixer mixes across the two nodes, and at the deadline a plain leg moves and a WHIP leg ends',
  async () => {
    const { room, old, fresh, legs } = await startRoom(2, 'mixer', ['--drain-timeout=6']);
    const [alice, bob] = [await old.join(room, { id: 'alice' }), await old.join(room, { id: 'bob' })];
    await old.request('POST', `/whip/${room}`, webRtcOffer('sendonly'), {
      'content-type': 'application/sdp',
    });
    const events = await fresh.events();
    talk(alice);
    const bobHearsAlice = async () => {
      await sleep(200);
      const from = bob.rtp.received.length;
      await until('the mix', () =>
        bob.rtp.received.slice(from).some((packet) => readRtp(packet).csrcs?.includes(7)),
      );
    };
    await bobHearsAlice();

    await old.post('/v1/drain');
    follow(alice, await events.next('leg.moving', { leg: 'alice' }));
    await events.next('leg.reached', { leg: 'alice' });
    await bobHearsAlice();
    expect(await events.next('room.moved')).toMatchObject({ legs: [expect.stringMatching(/^whip-/)] });
    await old.process.exited;
    await bobHearsAlice();
    expect((await fresh.get(legs)).items).toMatchObject(
      ['alice', 'bob'].map((id) => ({ id, node: fresh.id })),
    );
    expect(new Set(bob.rtp.received.map((packet) => readRtp(packet).ssrc)).size).toBe(1);
  },
  TIMEOUT,
);

test(
  "a room that spans three nodes outlives the drain of its owner, and then of a secondary's node",
  async () => {
    const { room, old, named, others, legs } = await startRoom(3, 'sfu', ['--legs-per-worker=1']);
    const endpoints = [];
    for (const id of 'abc') endpoints.push(await old.join(room, { id }));
    const [a, b, c] = endpoints;
    const events = await named(b.leg.node).events();
    const converse = () => Promise.all([speak(a, b, c), speak(b, a, c), speak(c, a, b)]);
    await converse();
    await old.post('/v1/drain');
    follow(a, await events.next('leg.moving', { leg: 'a' }));
    await converse();
    const owner = named((await events.next('room.moved')).node);
    await converse();

    const [secondary] = others(old, owner);
    const ownEvents = await owner.events();
    const hosted = (await owner.get(legs)).items.filter(({ node }) => node === secondary.id);
    await secondary.post('/v1/drain');
    for (const { id } of hosted)
      follow(endpoints['abc'.indexOf(id)], await ownEvents.next('leg.moving', { leg: id }));
    await converse();
    await secondary.process.exited;
    await converse();
    expect((await owner.get(legs)).items.map(({ node }) => node)).toEqual([owner.id, owner.id, owner.id]);
  },
  TIMEOUT,
);

test(
  'a recording goes on in new files when its room is handed over',
  async () => {
    const { room, old, fresh } = await startRoom(2, 'sfu', [`--recordings=${scratchFolder()}`]);
    const alice = await old.join(room, { id: 'alice' });
    talk(alice);
    const { id } = await old.post('/v1/recordings', { room });
    const withFiles = (count) =>
      until(
        `${count} files`,
        async () => (await fresh.request('GET', `/v1/recordings/${id}`)).body.files?.length >= count,
      );
    await withFiles(1);
    const events = await fresh.events();
    await old.post('/v1/drain');
    follow(alice, await events.next('leg.moving'));
    await events.next('recording.interrupted', { recording: id, reason: 'moved' });
    await events.next('recording.resumed', { recording: id });
    await old.process.exited;
    // One file from before the leg moved, one from while the old node still had the room, and one from after.
    await withFiles(3);
    await until('the old node to be gone', async () => (await fresh.get('/v1/nodes')).items.length === 1);
    const { files } = await fresh.post(`/v1/recordings/${id}/stop`);
    expect(files).toHaveLength(3);
    for (const file of files) expect(probe(await download(fresh, file)).codecs).toEqual(['pcm_mulaw']);
  },
  TIMEOUT,
);

test(
  'if the old node dies half way, the legs that had moved go on, and the others are asked to move',
  async () => {
    const { room, old, named, others, legs } = await startRoom(3, 'sfu');
    const [alice, bob, carol] = await Promise.all(
      ['alice', 'bob', 'carol'].map((id) => old.join(room, { id })),
    );
    const events = await old.events();
    await old.post('/v1/drain');
    const first = await events.next('leg.moving', { leg: 'carol' });
    follow(alice, await events.next('leg.moving', { leg: 'alice' }));
    follow(bob, await events.next('leg.moving', { leg: 'bob' }));
    await Promise.all([speak(alice, bob, carol), speak(bob, alice, carol)]);
    const fresh = named(first.node);
    const later = await others(old, fresh)[0].events();
    await old.patch(`${legs}/bob`, { name: 'Bob' });

    await old.kill();
    await Promise.all([speak(alice, bob), speak(bob, alice)]);
    expect(await later.next('room.moved')).toMatchObject({ from: old.id, node: fresh.id, legs: [] });
    const second = await later.next('leg.moving', { leg: 'carol' });
    expect(originOf(second.sdp)[1]).toBeGreaterThan(originOf(first.sdp)[1]);
    follow(carol, second);
    await Promise.all([speak(carol, alice, bob), speak(alice, bob, carol)]);
    expect((await fresh.get(legs)).items).toMatchObject([
      { id: 'alice', node: fresh.id },
      { id: 'bob', node: fresh.id, name: 'Bob' },
      { id: 'carol', node: fresh.id },
    ]);
    expect(later.all.filter(({ type }) => type === 'leg.left')).toEqual([]);
  },
  TIMEOUT,
);

test(
  'an old node that is killed half way and restarts at once takes back the legs that had moved',
  async () => {
    const { room, old, fresh, legs } = await startRoom(2, 'translator');
    const [alice, bob] = [await old.join(room, { id: 'alice' }), await old.join(room, { id: 'bob' })];
    const events = await old.events();
    await old.post('/v1/drain');
    follow(alice, await events.next('leg.moving', { leg: 'alice' }));
    await speak(alice, bob);
    await old.patch(`${legs}/alice`, { name: 'Alice' });
    await old.restart();
    // On a slow machine the lease ends first, and then the other node gives Bob a new port.
    const lookUp = async () => (await fresh.request('GET', `${legs}/bob`).catch(() => ({}))).body?.local;
    const timer = setInterval(async () => Object.assign(bob.leg.local, await lookUp()), 200);
    onTestFinished(() => clearInterval(timer));
    await Promise.all([speak(alice, bob), speak(bob, alice)]);
    expect(await old.get(`${legs}/alice`)).toMatchObject({ node: fresh.id, name: 'Alice' });
  },
  TIMEOUT,
);

const ROOM_OPTIONS = {
  dscp: { audio: 40 },
  ecn: 'l4s',
  rtcpHold: 20,
  lastN: 4,
  audioLastN: 5,
  mixedSpeakers: 2,
  codecs: ['pcmu', 'vp8'],
  banned: ['user-9'],
  emptyTimeout: 900,
};
const LEG_OPTIONS = {
  name: 'Bob',
  sub: 'user-2',
  mute: { video: true },
  subscribe: ['alice', 'carol'],
  preferredLayer: { spatial: 0, sources: { alice: { temporal: 1 } } },
  gain: -6,
  pin: 'alice',
  congestion: { maxPlayoutDelay: 100 },
  idleTimeout: 500,
  pauseDialect: 'draft',
  maxReportsPerCompound: 2,
};

test('the test of what a move keeps sets every option', () => {
  expect(Object.keys(ROOM_OPTIONS).sort()).toEqual(Object.keys(RoomOptionsSchema.properties).sort());
  expect(Object.keys(LEG_OPTIONS).sort()).toEqual(Object.keys(LegOptionsSchema.properties).sort());
});

test.each(['translator', 'sfu', 'mixer'])(
  'the API shows a %s room the same after a move, but for where it is',
  async (mode) => {
    const { room, old, fresh, legs } = await startRoom(2, mode, [`--recordings=${scratchFolder()}`]);
    await old.patch(`/v1/rooms/${room}`, ROOM_OPTIONS);
    const alice = await old.join(room, { id: 'alice' });
    const bob = await old.join(room, { id: 'bob', ptime: 40, ...LEG_OPTIONS });
    const carol = await old.join(room, { id: 'carol', mute: true });
    const endpoints = [alice, bob, carol];
    for (const [index, endpoint] of endpoints.entries()) talk(endpoint, 7 + index);
    const recording = await old.post('/v1/recordings', { room, legs: ['alice'] });
    const routesOf = async (node, id) => (await node.stats(room, id)).routes;
    const { ssrc } = await until('a route', async () =>
      (await routesOf(old, 'bob')).find(({ source }) => (source?.leg ?? 'alice') === 'alice'),
    );
    await old.post(`${legs}/bob/routes/${ssrc}/pause`);

    // Every field counts unless it is named here, so one that is added later is compared too.
    const place = ['node', 'worker', 'sdp', 'local', 'port', 'rtcpPort', 'files'];
    const view = async (node) => {
      const paths = [`/v1/rooms/${room}`, legs, `/v1/recordings/${recording.id}`];
      const bodies = await Promise.all(paths.map((path) => node.get(path)));
      const routes = await Promise.all(endpoints.map(({ leg }) => routesOf(node, leg.id)));
      const states = routes.map((all) =>
        all.map((each) => `${each.ssrc} ${each.source?.leg} ${each.state}`).sort(),
      );
      return JSON.parse(
        JSON.stringify({ bodies, states }, (key, value) => (place.includes(key) ? undefined : value)),
      );
    };
    const routeCount = mode === 'mixer' ? 3 : 6;
    const before = await until('all routes', async () => {
      const now = await view(old);
      return now.states.flat().length === routeCount && now;
    });
    expect(before.states[1].filter((state) => state.endsWith(' paused'))).toHaveLength(1);
    await sleep(100);
    const heardByBob = bob.rtp.received.length;

    const events = await fresh.events();
    await old.post('/v1/drain');
    for (const endpoint of endpoints) {
      follow(endpoint, await events.next('leg.moving', { leg: endpoint.leg.id }));
      await events.next('leg.moved', { leg: endpoint.leg.id });
    }
    await old.process.exited;
    await expect.poll(() => view(fresh), { timeout: 20_000 }).toEqual(before);
    expect(bob.rtp.received).toHaveLength(heardByBob);
    await events.next('node.unreachable');
    expect(fresh.process.output.stderr).not.toContain('cannot be reached');
  },
  TIMEOUT,
);

test(
  'a capture follows its leg to the new node, and the old node stays until it ends',
  async () => {
    const { room, old, legs } = await startRoom(2, 'sfu');
    const alice = await old.join(room, { id: 'alice' });
    const response = await fetch(`${old.url}${legs}/alice/capture?seconds=100&packets=60`);
    const events = await old.events();
    await old.post('/v1/drain');
    const moving = await events.next('leg.moving');
    for (let sequence = 0; sequence < 5; sequence++) alice.send(rtp({ ssrc: 7, sequence }));
    await until('the packets', async () => (await old.stats(room, 'alice')).streams[0]?.packets === 5);
    follow(alice, moving);
    talk(alice);
    const file = Buffer.from(await response.arrayBuffer());
    const ports = [];
    for (let at = 24; at < file.length; at += 16 + file.readUInt32BE(at + 8))
      ports.push(file.readUInt16BE(at + 38));
    expect(ports).toHaveLength(60);
    expect(ports).toEqual(expect.arrayContaining([alice.leg.local.port, moving.local.port]));
    expect((await old.process.exited).code).toBe(0);
  },
  TIMEOUT,
);

test(
  'from the start of a drain, new rooms, ng calls and WebRTC connections go to the other node, even a busy one',
  async () => {
    const { redis, room, old, fresh, legs, meet } = await startRoom(2, 'sfu');
    const { first: ngPort } = await reservePorts(1);
    await restartInPlace(old, [fresh], `--ng=127.0.0.1:${ngPort}`);
    await meet();
    const ng = await ngClient(ngPort);
    const earlier = await connect(ng);
    const offer = webRtcOffer('sendrecv');
    const own = await old.createLeg(room, { id: 'own', sdp: offer, name: 'Own' });
    await redis.client.set(keysOf(fresh.id).busy, 1);
    await until('it to be seen as busy', () => old.metric('weir_cluster_peers', { state: 'busy' }));

    await old.post('/v1/drain');
    const later = await connect(ng);
    expect((await old.get(`/v1/rooms/${later.call.room}`)).node).toBe(fresh.id);
    expect((await old.post('/v1/rooms', { mode: 'mixer' })).node).toBe(fresh.id);
    const headers = { 'content-type': 'application/sdp' };
    const whip = await old.request('POST', `/whip/${room}`, webRtcOffer('sendonly'), headers);
    expect(isOn(fresh, portOf(whip.body))).toBe(true);
    for (const { alice, bob } of [earlier, later]) await Promise.all([alice.reach(bob), bob.reach(alice)]);

    // The same connection stays where it is, and a new one is answered from the new node.
    await until('the move', async () => (await old.get(`${legs}/own`)).moving);
    expect(await old.patch(`${legs}/own`, { sdp: offer })).toMatchObject({ node: old.id, local: own.local });
    const moved = await old.patch(`${legs}/own`, { sdp: offer.replaceAll('AB', 'CD'), mute: true });
    expect(moved).toMatchObject({ node: fresh.id, name: 'Own', mute: true });
    expect(isOn(fresh, portOf(moved.sdp))).toBe(true);

    await earlier.call.delete({ 'delete delay': 0 });
    await old.process.exited;
    await later.alice.reach(later.bob);
    const restart = `a=ice-ufrag:second\r\na=ice-pwd:${'q'.repeat(22)}\r\n`;
    const fragment = { 'content-type': 'application/trickle-ice-sdpfrag', 'if-match': '*' };
    expect((await fresh.request('PATCH', whip.headers.get('location'), restart, fragment)).status).toBe(200);
  },
  TIMEOUT,
);

if (process.env.GAPS) {
  test('the gaps that plain legs hear in a drain', async () => {
    const { nodes } = await startCluster(2, ['--drain-timeout=100']);
    const [old, fresh] = nodes;
    const listeners = [];
    while (listeners.length < 12) {
      const mode = ['translator', 'sfu', 'mixer'][(listeners.length / 2) % 3];
      const { id: room, node } = await old.post('/v1/rooms', { mode });
      for (const ssrc of node === old.id ? [7, 8] : [])
        listeners.push({ mode, ssrc, times: [], endpoint: await old.join(room) });
      // A new room goes to the node with fewer legs, so one on the other node is given some too.
      if (node !== old.id) await Promise.all([fresh.join(room), fresh.join(room)]);
    }
    // A mixer sends silence through a gap.
    const isLoud = (packet) => readRtp(packet).payload.some((byte) => (byte & 0x7f) < 0x30);
    for (const { endpoint, ssrc, times } of listeners) {
      endpoint.rtp.socket.on('message', (packet) => isLoud(packet) && times.push(performance.now()));
      talk(endpoint, ssrc);
    }
    const events = await fresh.events();
    await sleep(500);
    const startedAt = performance.now();
    old.process.child.kill('SIGTERM');
    for (const { endpoint } of listeners)
      follow(endpoint, await events.next('leg.moving', { leg: endpoint.leg.id }));
    await old.process.exited;
    const endedAt = performance.now();
    const gaps = listeners.map(({ mode, times }) => {
      const all = [startedAt, ...times.filter((time) => time > startedAt), endedAt];
      return { mode, gap: Math.round(Math.max(...all.slice(1).map((time, index) => time - all[index]))) };
    });
    console.log(JSON.stringify({ drain: Math.round(endedAt - startedAt), gaps }));
    await fresh.kill();
    expect(gaps.filter(({ gap }) => gap >= 300)).toEqual([]);
  });
}
