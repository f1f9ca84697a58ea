import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { toNtp } from '../../src/wire/ntp.ts';
import { ffmpeg, loudness, probe } from '../support/recordings.ts';
import { star } from '../support/sim-cascade.ts';
import { line, opus, pcmu, SimRoom, vp8 } from '../support/sim-room.ts';
import { camera, runs, simulcast, steps, vp8Payload, vp8Rtx } from '../support/sim-video.ts';
import { record } from './rig.ts';

const TONE = Buffer.from(Array.from({ length: 160 }, (_, index) => (index % 16 < 8 ? 0xa0 : 0x20)));
const times = (packets) => packets.map(({ time }) => time);
const gaps = (packets) => steps(times(packets), 32);
const keyFrameWidths = (path) =>
  [...readFileSync(path, 'hex').matchAll(/9d012a(....)/g)].map(([, size]) =>
    Buffer.from(size, 'hex').readUInt16LE(),
  );
/** Whether each stretch of a file is loud, with its length in ms. */
const stretches = (path) =>
  (
    loudness(path)
      .map((level) => Number(level > 0.05))
      .join('')
      .match(/0+|1+/g) ?? []
  ).map((run) => `${run[0] === '1' ? 'sound' : 'silence'} ${20 * run.length}`);

describe.each(['translator', 'sfu', 'mixer'])('in a %s room', (mode) => {
  test('video that nobody watches is recorded whole through loss, reordering and duplicates', async () => {
    const room = new SimRoom({ mode });
    const alice = room.join('alice', vp8Rtx());
    const source = camera(alice, { rtxSsrc: 9 });
    room.run(5000);
    const recording = record(room);
    room.run(200);
    expect(alice.stats().streams).toMatchObject([{ receivers: 1, state: 'playing' }]);
    alice.uplink.set({ delay: 20, loss: 0.05, reorder: 0.05, duplicate: 0.05 });
    room.run(10_000);
    alice.uplink.set({ loss: 0, reorder: 0 });
    room.run(500);
    const [file, ...others] = (await recording.stop()).filter(({ leg }) => leg);
    const { video } = probe(file.path);
    expect([file.leg, others]).toEqual(['alice', []]);
    expect(video.length).toBeGreaterThan(260);
    // The path's new delay moves the picture once, within the first six seconds.
    expect(gaps(video.slice(150))).toEqual([40]);
    expect(gaps(video).at(-1)).toBeLessThan(80);
    expect(source.keyFrames).toBe(2);
    expect(alice.stats().streams[0].receivers).toBe(0);
  });

  test('a new offer or option costs the recording no frame', async () => {
    const room = new SimRoom({ mode });
    const alice = room.join('alice', vp8Rtx());
    const recording = record(room);
    const source = camera(alice, { deaf: true });
    room.run(1000);
    alice.renegotiate(vp8Rtx('fmtp:96 max-fr=25'));
    room.run(1000);
    alice.set({ preferredLayer: { spatial: 0 } });
    room.run(1010);
    const [file] = (await recording.stop()).filter(({ leg }) => leg);
    expect(probe(file.path).video).toHaveLength(source.sent.size / 2);
  });

  test('a muted leg is silent in its file, and only the chosen legs are recorded', async () => {
    const room = new SimRoom({ mode });
    const [alice, bob] = [room.join('alice', pcmu()), room.join('bob', pcmu())];
    const recording = record(room, ['alice']);
    alice.stream({ payload: TONE });
    bob.stream({ ssrc: 2, payload: TONE });
    for (const mute of [false, true, false]) {
      alice.set({ mute });
      room.run(2000);
    }
    const files = await recording.stop();
    const own = files.find(({ leg }) => leg === 'alice');
    expect(stretches(own.path).join()).toMatch(/^sound 20[02]0,silence 2000,sound 2000$/);
    const mix = files.filter((file) => file !== own);
    expect(mix.map(({ leg }) => leg)).toEqual(mode === 'mixer' ? [undefined] : []);
    for (const { path } of mix)
      expect(stretches(path).join()).toMatch(/sound \d{4},silence (19|20)\d0,sound/);
  });
});

test.each(['sfu', 'mixer'])(
  'in a %s room, the largest simulcast stream is recorded, and the next while it is away',
  async (mode) => {
    const room = new SimRoom({ mode });
    const alice = room.join('alice', vp8Rtx('sendonly', ...simulcast('f', 'q')));
    const [large] = [640, 160].map((width, index) =>
      camera(alice, { ssrc: index + 1, rid: 'fq'[index], width }),
    );
    room.run(1000);
    const recording = record(room);
    room.run(5000);
    expect(alice.stats().streams.map(({ receivers }) => receivers)).toEqual([1, 0]);
    large.active = false;
    room.run(5000);
    large.active = true;
    room.run(5000);
    const [file, ...others] = (await recording.stop()).filter(({ leg }) => leg);
    expect(runs(keyFrameWidths(file.path))).toEqual([640, 160, 640]);
    expect(others).toEqual([]);
    expect(gaps(probe(file.path).video).at(-1)).toBeLessThan(1500);
  },
);

test('slides in simulcast are recorded at their largest size, whichever stream sends each one last', async () => {
  const room = new SimRoom({ mode: 'sfu' });
  const alice = room.join('alice', vp8Rtx('sendonly', ...simulcast('f', 'q')));
  const layers = [640, 160].map((width, index) =>
    camera(alice, { ssrc: index + 1, rid: 'fq'[index], width }),
  );
  room.run(1000);
  const recording = record(room);
  room.run(1020);
  for (const active of [false, true, false]) {
    for (const layer of layers) layer.active = active;
    room.run(active ? 40 : 6000);
  }
  const [file] = await recording.stop();
  expect(keyFrameWidths(file.path)).toEqual([640, 640]);
});

test('video with B-frames and no sender reports is placed by the frames that are not sent early', async () => {
  const room = new SimRoom({ mode: 'sfu' });
  const alice = room.join('alice', vp8Rtx());
  const recording = record(room);
  const startedAt = room.network.now;
  // Each is sent when it must be decoded, and the earliest of a group is shown then too.
  for (const [sequence, frame] of [2, 6, 4, 3, 5, 10, 8, 7, 9, 14, 12, 11, 13].entries()) {
    const payload = vp8Payload({ start: true, key: sequence === 0, width: 99, frame });
    alice.sendRtp({ ssrc: 1, payloadType: 96, sequence, timestamp: 3600 * frame, marker: true, payload });
    room.run(40);
  }
  const [file] = await recording.stop();
  expect(Math.abs(Date.parse(file.startedAt) - startedAt - 80)).toBeLessThan(10);
});

test.each(['translator', 'sfu'])(
  'a leg on another relay of a %s room crosses its trunk while it is recorded',
  async (mode) => {
    const { network, hub, east, crossing } = star(mode);
    const alice = east.join('alice', vp8Rtx());
    camera(alice);
    network.run(2000);
    expect(crossing(east, hub)).toEqual([]);
    const recording = record(hub);
    network.run(4000);
    const [file] = await recording.stop();
    expect(file.leg).toBe('alice');
    expect(probe(file.path).video.length).toBeGreaterThan(85);
    network.run(500);
    expect(crossing(east, hub)).toEqual([]);
  },
);

describe.each([
  ['sfu', 'hub'],
  ['sfu', 'east'],
  ['mixer', 'hub'],
])('in a %s room, a sender on the %s relay that answers no request', (mode, relay) => {
  function broadcast() {
    const relays = mode === 'sfu' ? star(mode) : { hub: new SimRoom({ mode }) };
    const alice = relays[relay].join('alice', vp8Rtx());
    const source = camera(alice, { deaf: true, sequence: 65_300 });
    relays.hub.run(9000);
    return { room: relays.hub, alice, source };
  }
  const videoOf = async (recording) => probe((await recording.stop()).find(({ leg }) => leg).path).video;

  test('is recorded at once, with the earlier frames squeezed into half a second', async () => {
    const { room, source } = broadcast();
    const recording = record(room);
    room.run(3020);
    const video = await videoOf(recording);
    expect([video.length, recording.skipped]).toEqual([source.frame, []]);
    expect(Math.abs(video[224].time - 500)).toBeLessThan(25);
    expect(gaps(video.slice(225))).toEqual([40]);
  });

  test('has its picture recorded when it has gone still', async () => {
    const { room, source } = broadcast();
    source.stop();
    room.run(4000);
    const recording = record(room);
    room.run(2000);
    expect(await videoOf(recording)).toHaveLength(source.frame);
  });

  test('has nothing recorded that it sent during a mute', async () => {
    const { room, alice, source } = broadcast();
    alice.set({ mute: true });
    source.needsKey = true;
    room.run(1000);
    alice.set({ mute: false });
    const recording = record(room);
    room.run(2000);
    expect((await recording.stop()).filter(({ leg }) => leg)).toEqual([]);
  });
});

test('a loss that cannot be repaired leaves out the frames up to the key frame that is asked for', async () => {
  const room = new SimRoom({ mode: 'sfu' });
  const alice = room.join(
    'alice',
    line('video PORT RTP/AVPF 96', 'rtcp-mux', 'rtpmap:96 VP8/90000', 'rtcp-fb:96 nack pli'),
  );
  const recording = record(room);
  const source = camera(alice);
  room.run(3000);
  source.sequence++;
  room.run(5000);
  const { video } = probe((await recording.stop())[0].path);
  const resumed = video.findIndex(({ time }, index) => time - video[index - 1]?.time > 40);
  expect(video[resumed]).toMatchObject({ key: true });
  expect(video[resumed].time).toBeLessThan(4700);
  expect(video.filter(({ key }) => key)).toHaveLength(2);
});

test('a frame that its sender cut short for a key frame is left out, and one that only lacks its marker is not', async () => {
  const room = new SimRoom({ mode: 'sfu' });
  const alice = room.join('alice', vp8Rtx());
  const recording = record(room);
  for (const [frame, kind] of [...'K.u.uK.'].entries()) {
    const payload = vp8Payload({ start: true, key: kind === 'K', width: 99, frame });
    const header = { ssrc: 1, payloadType: 96, sequence: frame, timestamp: 3600 * frame };
    alice.sendRtp({ ...header, marker: kind !== 'u', payload });
    room.run(40);
  }
  expect(times(probe((await recording.stop())[0].path).video)).toEqual([0, 40, 80, 120, 200, 240]);
});

test('a paused sender is resumed for a recording, and paused again after it', async () => {
  const room = new SimRoom({ mode: 'sfu' });
  const alice = room.join('alice', pcmu('rtcp-fb:* ccm pause nowait'));
  alice.stream();
  room.run(1000);
  expect(alice.stats().streams[0].state).not.toBe('playing');
  const recording = record(room);
  room.run(3000);
  expect(alice.stats().streams[0].state).toBe('playing');
  await recording.stop();
  room.run(1000);
  expect(alice.stats().streams[0].state).not.toBe('playing');
});

test('a file that is never finished plays up to its last 400 ms, with no key frame and no sound', async () => {
  const room = new SimRoom({ mode: 'sfu' });
  const alice = room.join('alice', [pcmu(), vp8().replace('PORT', '5006')]);
  const recording = record(room);
  alice.stream({ ssrc: 2, count: 50 });
  camera(onSecondPort(alice), { deaf: true });
  room.run(50_000);
  const [file] = await recording.files();
  const { video, duration } = probe(file.path);
  expect(video.at(-1).time).toBeGreaterThan(49_600);
  expect(duration).toBeCloseTo(file.duration, 0);
  expect(duration).toBeGreaterThan(49_600);
});

test('a new SSRC goes on in the same file; a second source, a new codec and a return each get another', async () => {
  const room = new SimRoom();
  const media = line('audio PORT RTP/AVP 0 8 18 101', 'rtcp-mux', 'rtpmap:101 telephone-event/8000');
  const alice = room.join('alice', media);
  const recording = record(room);
  const talk = (client, ...sources) => {
    for (const fields of sources) client.stream({ count: 150, payload: TONE, ...fields });
    room.run(3000);
  };
  talk(alice, { ssrc: 1 });
  talk(alice, { ssrc: 2, timestamp: 2 ** 31 });
  talk(alice, { ssrc: 2, sequence: 40_000, timestamp: 5 }, { ssrc: 3 });
  talk(alice, { ssrc: 2, sequence: 40_150, timestamp: 24_005, payloadType: 8 });
  talk(alice, { ssrc: 4, payloadType: 18 });
  alice.leave();
  talk(room.join('alice', pcmu()), { ssrc: 1 });
  const files = (await recording.stop()).map(({ path }) => probe(path));
  expect(files.map(({ codecs, duration }) => `${codecs} ${Math.round(duration / 1000)}`).sort()).toEqual([
    'pcm_alaw 3',
    'pcm_mulaw 3',
    'pcm_mulaw 3',
    'pcm_mulaw 9',
  ]);
  expect(recording.skipped).toEqual([{ leg: 'alice', codec: 'g729', reason: 'unsupported-codec' }]);
});

test('a file whose picture begins late states its frame rate, and ffmpeg seeks to the sound before it', async () => {
  const room = new SimRoom({ mode: 'sfu' });
  const alice = room.join('alice', ['a=group:BUNDLE 0 1', pcmu('mid:0'), vp8('mid:1')]);
  const recording = record(room);
  alice.stream({ ssrc: 2 });
  room.run(20_000);
  camera(alice);
  room.run(2000);
  const [{ path }] = await recording.stop();
  expect(probe(path).streams[0].r_frame_rate).toBe('25/1');
  expect(ffmpeg(`-v quiet -ss 7 -i ${path} -map 0:a -f mulaw -`).length / 8000).toBeCloseTo(15, 1);
});

test('the first sender reports move the picture, and leave the sound unbroken', async () => {
  const room = new SimRoom({ mode: 'sfu' });
  const alice = room.join('alice', ['a=group:BUNDLE 0 1', pcmu('mid:0'), vp8('mid:1')]);
  const recording = record(room);
  const [voice, source] = [alice.stream({ ssrc: 2, payload: TONE }), camera(alice)];
  // The picture reaches Weir 100 ms later than the sound that was sampled with it.
  for (const [ssrc, timestamp] of [
    [1, () => source.timestamp + 9000],
    [2, () => voice.timestamp - 160],
  ]) {
    room.run(2000);
    const info = { ntp: toNtp(room.network.now), timestamp: timestamp(), packets: 1, octets: 1 };
    alice.sendRtcp({ type: 'sr', ssrc, ...info, blocks: [] }, alice.cname(ssrc));
  }
  room.run(2000);
  const [{ path }] = await recording.stop();
  const { audio, video } = probe(path);
  expect(stretches(path).join()).toMatch(/^sound \d+$/);
  expect(audio.at(-1).time - video.at(-1).time).toBeCloseTo(100, -1);
});

test('when the sound changes codec, the picture stays in the old file until its next key frame', async () => {
  const room = new SimRoom({ mode: 'sfu' });
  const audio = line('audio PORT RTP/AVPF 0 8', 'rtcp-mux', 'mid:0');
  const alice = room.join('alice', ['a=group:BUNDLE 0 1', audio, vp8('mid:1')]);
  const recording = record(room);
  const voice = alice.stream({ ssrc: 2 });
  const source = camera(alice);
  room.run(3000);
  voice.payloadType = 8;
  room.run(3000);
  const files = (await recording.stop()).map(({ path }) => probe(path));
  expect(files.map(({ codecs }) => codecs.join())).toEqual(['vp8,pcm_mulaw', 'vp8,pcm_alaw']);
  expect(files.flatMap(({ video }) => video)).toHaveLength(source.sent.size / 2);
  expect(files.flatMap(({ audio }) => audio)).toHaveLength(voice.sent);
});

test('video that cannot be read is reported while it runs, and sound that starts with comfort noise is not', async () => {
  const room = new SimRoom({ mode: 'sfu' });
  const recording = record(room);
  const voice = room.join('alice', line('audio PORT RTP/AVP 0 13', 'rtcp-mux')).stream({ payloadType: 13 });
  room.join('bob', vp8()).stream({ ssrc: 2, payloadType: 96, marker: true, payload: Buffer.alloc(50, 0x10) });
  room.run(1000);
  voice.payloadType = 0;
  room.run(16_000);
  expect(recording.skipped).toEqual([{ leg: 'bob', codec: 'vp8', reason: 'undecodable' }]);
  expect(await recording.stop()).toMatchObject([{ leg: 'alice' }]);
});

test.each([
  ['timestamps that stand still in a pause', 0, 'sound 2000,silence 1000,sound 2000'],
  ['packets that the network holds back', 50, 'sound 5000'],
])('sound keeps its place after %s', async (_, backlog, expected) => {
  const room = new SimRoom();
  const alice = room.join('alice', pcmu());
  const recording = record(room);
  const talk = (first, count, interval = 20) =>
    alice.stream({ sequence: first, timestamp: 160 * first, count, interval, payload: TONE });
  const report = (timestamp) => {
    const info = { ntp: toNtp(room.network.now), timestamp, packets: 1, octets: 1 };
    alice.sendRtcp({ type: 'sr', ssrc: 1, ...info, blocks: [] }, alice.cname(1));
  };
  talk(0, 100);
  room.run(1000);
  report(8000);
  room.run(1600);
  report(backlog > 0 ? 20_800 : 16_000);
  room.run(400);
  if (backlog > 0) talk(100, backlog, 0.1);
  talk(100 + backlog, 100);
  room.run(2100);
  expect(stretches((await recording.stop())[0].path).join()).toBe(expected);
});

test('gaps in Opus decode as silence of the same length', async () => {
  const room = new SimRoom();
  const alice = room.join('alice', opus());
  const recording = record(room);
  const noise = Buffer.from(`f8${'5a3c'.repeat(30)}`, 'hex');
  // DTX, and then a gap that is no multiple of 20 ms.
  const payload = (sent) => (sent >= 50 && sent < 100 ? Buffer.of(0xf8) : noise);
  alice.stream({ payloadType: 111, step: 960, count: 150, payload });
  room.run(3515);
  alice.stream({
    payloadType: 111,
    step: 960,
    count: 50,
    payload: noise,
    sequence: 1150,
    timestamp: 48 * 3515,
  });
  room.run(2000);
  const [{ path }] = await recording.stop();
  const levels = loudness(path);
  expect(levels).toHaveLength(225);
  expect(Math.max(...levels.slice(60, 99), ...levels.slice(160, 174))).toBeLessThan(0.001);
});

test('a worker stops a recording whose batches are not collected, and the call goes on', () => {
  const room = new SimRoom();
  const [alice, bob] = [room.join('alice', pcmu()), room.join('bob', pcmu())];
  room.rooms.startRecording('room', 'stalled', undefined);
  alice.stream({ interval: 1, step: 8, payload: Buffer.alloc(1400) });
  bob.onRtp = () => bob.rtp.splice(0, bob.rtp.length - 1);
  room.run(50_000);
  const { state, packets } = room.rooms.readRecording('stalled', [], false);
  expect([state, Math.round(packets.length / 2 ** 20)]).toEqual(['overflowed', 64]);
  expect(alice.stats().streams).toMatchObject([{ receivers: 1 }]);
  expect(bob.rtp.at(-1).time).toBeGreaterThan(room.network.now - 5);
});

/** The client as it sends on its second m-line. */
function onSecondPort(client) {
  const weir = { ...client.weir, port: Object.values(client.ports)[1].port };
  return Object.assign(Object.create(client), { weir });
}
