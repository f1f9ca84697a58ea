import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { speak, startCluster } from '../support/cluster.ts';
import { joinGuest } from '../support/guest.ts';
import { rtp } from '../support/packets.ts';
import { download, ffmpeg, loudness, pictures, probe } from '../support/recordings.ts';
import { restartable, scratchFolder } from '../support/restarts.ts';
import { runWeir, startServer, until } from '../support/server.ts';

const preload = (path: string) =>
  `--require ${JSON.stringify(fileURLToPath(new URL(path, import.meta.url)))}`;

/** A phone that sends a loud PCMU packet for each 20 ms that passes, until the test ends. */
async function talker(weir, room: string, id: string) {
  const phone = await weir.join(room, { id });
  const start = performance.now();
  let sequence = 0;
  const timer = setInterval(() => {
    for (; 20 * sequence < performance.now() - start; sequence++)
      phone.send(rtp({ sequence, timestamp: 160 * sequence, payload: Buffer.alloc(160, 0x90) }));
  }, 20);
  onTestFinished(() => clearInterval(timer));
  return { ...phone, stop: () => clearInterval(timer) };
}

const withFiles = (weir, id: string, count: number) =>
  until(`${count} files`, async () => {
    const { body } = await weir.request('GET', `/v1/recordings/${id}`);
    return body.files?.length >= count && body;
  });

test('a recording is started, read in ranges, stopped and deleted, and no name becomes a path', async () => {
  const folder = scratchFolder();
  const weir = await startServer({ args: [`--recordings=${folder}`] });
  const events = await weir.events();
  const room = await weir.createRoom({ id: 'board' });
  const early = await joinGuest(weir.url, room);
  const id = 'minutes..:1';
  const created = await weir.request('POST', '/v1/recordings', { id, room });
  expect(created).toMatchObject({ status: 201, body: { id, room, state: 'recording', files: [] } });
  await events.next('recording.started', { room, recording: id });
  await early.next('recording', ({ active }) => active);
  expect([early.welcome.recording, (await joinGuest(weir.url, room)).welcome.recording]).toEqual([
    false,
    true,
  ]);
  await talker(weir, room, 'alice');
  await withFiles(weir, id, 1);
  expect(await weir.metric('weir_recordings')).toBe(1);

  const stopped = await weir.post(`/v1/recordings/${id}/stop`);
  await events.next('recording.stopped', { reason: 'requested' });
  await early.next('recording', ({ active }) => !active);
  const [file] = stopped.files;
  const path = await download(weir, file);
  const bytes = readFileSync(path);
  expect(stopped).toMatchObject({ state: 'stopped', files: [{ leg: 'alice', bytes: bytes.length }] });
  expect(loudness(path).length / 50).toBeCloseTo(file.duration, 1);
  expect(await weir.metric('weir_recording_bytes_total')).toBe(bytes.length);
  expect(readdirSync(folder, { recursive: true }).join()).not.toMatch(/minutes|board|alice/);

  const size = bytes.length;
  for (const [range, status, from, to] of [
    ['bytes=10-19', 206, 10, 20],
    ['bytes=-5', 206, size - 5, size],
    [`bytes=100-${size + 7}`, 206, 100, size],
    ['bytes=0-1,5-6', 200, 0, size],
  ]) {
    const response = await fetch(weir.url + file.url, { headers: { range } });
    expect([response.status, Buffer.from(await response.arrayBuffer())]).toEqual([
      status,
      bytes.subarray(from, to),
    ]);
  }
  expect((await weir.request('GET', file.url, undefined, { range: `bytes=${size}-` })).status).toBe(416);
  expect((await weir.request('HEAD', file.url)).headers.get('content-length')).toBe(`${size}`);
  for (const other of [file.url.replace(/-1\.mkv/, '.jsonl'), file.url.replace('files/', 'files/..%2F')])
    expect((await weir.request('GET', other)).status).toBe(404);

  await weir.post('/v1/recordings', { id: 'next', room });
  await weir.delete(`/v1/rooms/${room}`);
  expect(await weir.get('/v1/recordings/next')).toMatchObject({ state: 'stopped', reason: 'room-closed' });
  await events.next('recording.stopped', { recording: 'next', reason: 'room-closed' });
  expect(await weir.post(`/v1/recordings/${id}/stop`)).toEqual(stopped);
  expect(await weir.get('/v1/recordings?limit=1')).toEqual({ items: [stopped], next: id });
  expect((await weir.get(`/v1/recordings?room=board&after=${id}`)).items).toMatchObject([{ id: 'next' }]);
  expect((await weir.get('/v1/recordings?room=other')).items).toEqual([]);
  for (const each of [id, 'next']) await weir.delete(`/v1/recordings/${each}`);
  expect(readdirSync(folder)).toEqual([]);
  expect((await weir.request('GET', `/v1/recordings/${id}`)).status).toBe(404);
});

test('a request that cannot be met is refused with its cause, and leaves nothing', async () => {
  const folder = scratchFolder();
  const [weir, bare] = await Promise.all([startServer({ args: [`--recordings=${folder}`] }), startServer()]);
  const refusal = async (server, body) => {
    const { status, body: problem } = await server.request('POST', '/v1/recordings', body);
    return `${status} ${problem.detail}`;
  };
  expect(await refusal(bare, { room: await bare.createRoom() })).toMatch(/^409 .*--recordings/);
  const room = await weir.createRoom();
  expect(await refusal(weir, { room: 'none' })).toMatch(/^404 .*"none"/);
  expect(await refusal(weir, { room, legs: ['nobody'] })).toMatch(/^404 .*"nobody"/);
  expect(await refusal(weir, { room, id: '../up' })).toMatch(/^400 .*id/);
  for (const id of 'abcd') await weir.post('/v1/recordings', { id, room });
  expect(await refusal(weir, { room, id: 'a' })).toMatch(/^409 .*already/);
  expect(await refusal(weir, { room })).toMatch(/^409 .*limit of 4/);
  expect((await weir.get('/v1/recordings')).items.map(({ id }) => id)).toEqual([...'abcd']);

  writeFileSync(join(folder, 'file'), '');
  const { stderr } = await runWeir(['serve', '--state=none', `--recordings=${join(folder, 'file')}`]).exited;
  expect(stderr).toMatch(/--recordings cannot be used/);
});

test("ffmpeg's codecs decode from the files as they do from the originals", async () => {
  const folder = scratchFolder();
  const weir = await startServer({ args: [`--recordings=${folder}`] });
  const room = await weir.createRoom({ mode: 'sfu' });
  const { id } = await weir.post('/v1/recordings', { room });
  const legs = [
    ['opus', 'libopus', 'vp8', 'libvpx -deadline realtime'],
    ['pcmu', 'pcm_mulaw -ar 8000', 'vp9', 'libvpx-vp9 -deadline realtime'],
    // With B-frames, a cropped picture, and parameter sets that are sent only in band.
    [
      'pcma',
      'pcm_alaw -ar 8000',
      'h264',
      'libx264 -preset veryfast -bf 2 -x264-params repeat-headers=1:slices=2',
    ],
    [
      'g722',
      'g722 -ar 16000',
      'h265',
      'libx265 -preset ultrafast -x265-params log-level=none:repeat-headers=1',
    ],
  ];
  const originals = [];
  for (const [audio, audioEncoder, video, videoEncoder] of legs) {
    const original = join(folder, `${audio}.nut`);
    ffmpeg(`-f lavfi -i testsrc2=s=200x114:r=25:d=0.6 -c:v ${videoEncoder} -b:v 900k -g 10 ${original}`);
    const { local } = await weir.createLeg(room, {
      id: audio,
      codecs: [audio, video],
      direction: 'sendonly',
    });
    ffmpeg(`-re -i ${original} -re -f lavfi -i sine=d=0.6 -map 0 -c copy -strict experimental -f rtp
      rtp://127.0.0.1:${local.videoPort} -map 1 -c:a ${audioEncoder} -f rtp rtp://127.0.0.1:${local.port}`);
    originals.push(pictures(original));
  }
  const { files } = await weir.post(`/v1/recordings/${id}/stop`);
  expect(files.map(({ leg, url }) => leg + url.slice(url.lastIndexOf('.')))).toEqual([
    'opus.webm',
    'pcmu.mkv',
    'pcma.mkv',
    'g722.mkv',
  ]);
  for (const [index, file] of files.entries()) {
    const path = await download(weir, file);
    expect(probe(path).streams[0]).toMatchObject({
      codec_name: legs[index][2].replace('h265', 'hevc'),
      width: 200,
      height: 114,
    });
    expect(pictures(path)).toEqual(originals[index]);
    expect(loudness(path).filter((level) => level > 0.07 && level < 0.14).length).toBeGreaterThan(20);
  }
});

test('it goes on in a new file after a crash of its threads, a kill and a shutdown', async () => {
  const env = { NODE_OPTIONS: preload('../plane/crash-on-signal.cjs') };
  const weir = await restartable({ env, args: [`--recordings=${scratchFolder()}`] });
  const room = await weir.createRoom();
  await talker(weir, room, 'alice');
  const { id } = await weir.post('/v1/recordings', { room });
  const {
    files: [before],
  } = await withFiles(weir, id, 1);
  await weir.restart();
  const { state, files } = await withFiles(weir, id, 2);
  expect(state).toBe('recording');
  expect(loudness(await download(weir, files[0])).length / 50).toBeGreaterThan(before.duration - 0.03);

  const events = await weir.events();
  weir.process.child.kill('SIGUSR2');
  await events.next('worker.replaced');
  await withFiles(weir, id, 3);

  await weir.process.stop();
  await events.next('recording.interrupted', { reason: 'shutdown' });
  await weir.start();
  await talker(weir, room, 'bob');
  await withFiles(weir, id, 4);
  await weir.post(`/v1/recordings/${id}/stop`);
  await weir.restart();
  const final = await weir.get(`/v1/recordings/${id}`);
  expect([final.state, ...final.files.map(({ leg }) => leg)]).toEqual([
    'stopped',
    'alice',
    'alice',
    'alice',
    'bob',
  ]);
});

test('after a restart it has the first packet that arrives, and says what it lacks', async () => {
  const weir = await restartable({ args: [`--recordings=${scratchFolder()}`] });
  const room = await weir.createRoom();
  const alice = await talker(weir, room, 'alice');
  const { id } = await weir.post('/v1/recordings', { room });
  await withFiles(weir, id, 1);
  await weir.restart();
  const bob = await weir.join(room, { id: 'bob', codecs: ['g729'] });
  bob.send(rtp({ ssrc: 2, payloadType: 18, payload: Buffer.alloc(20) }));
  await withFiles(weir, id, 2);
  alice.stop();
  const [{ packets }] = (await weir.stats(room, 'alice')).streams;
  const { files, skipped } = await weir.post(`/v1/recordings/${id}/stop`);
  expect(Math.round(50 * files[1].duration)).toBeGreaterThanOrEqual(packets);
  expect(skipped).toEqual([{ leg: 'bob', codec: 'g729', reason: 'unsupported-codec' }]);
});

test.each(['full', 'slow'])(
  'a %s disk ends the recording with an event, and the call goes on',
  async (fault) => {
    const folder = scratchFolder();
    const env = { NODE_OPTIONS: preload('./faulty-disk.cjs'), DISK_FAULT: join(folder, 'fault') };
    const weir = await startServer({ env, args: [`--recordings=${folder}`] });
    const events = await weir.events();
    const room = await weir.createRoom();
    const alice = await talker(weir, room, 'alice');
    const { id } = await weir.post('/v1/recordings', { room });
    await withFiles(weir, id, 1);
    writeFileSync(env.DISK_FAULT, fault === 'slow' ? fault : '');
    const bob = await weir.join(room);
    await bob.rtp.receive(25);
    await events.next('recording.failed', { recording: id, reason: `disk-${fault}` });
    const failed = await weir.get(`/v1/recordings/${id}`);
    expect(failed).toMatchObject({ state: 'failed', reason: `disk-${fault}` });
    expect(loudness(await download(weir, failed.files[0])).length).toBeGreaterThan(0);
    expect(await weir.metric('weir_recording_failures_total', { reason: `disk-${fault}` })).toBe(1);
    await speak(bob, alice);

    rmSync(env.DISK_FAULT);
    await withFiles(weir, (await weir.post('/v1/recordings', { room })).id, 1);
  },
);

test('in a cluster any node starts, serves and deletes it, and it follows its room to another node', async () => {
  const { nodes, named, others, meet } = await startCluster(2);
  const folders = nodes.map(() => scratchFolder());
  const withFolder = (node) => `--recordings=${folders[nodes.indexOf(node)]}`;
  await Promise.all(nodes.map((node) => node.restart(withFolder(node))));
  await meet();
  const { id: room, node } = await nodes[0].post('/v1/rooms', { mode: 'sfu' });
  const [owner, other] = [named(node), ...others(named(node))];
  await talker(other, room, 'alice');
  const { id } = await other.post('/v1/recordings', { room });
  const { files } = await withFiles(other, id, 1);
  expect(probe(await download(other, files[0])).codecs).toEqual(['pcm_mulaw']);

  const events = await other.events();
  await owner.kill();
  await events.next('recording.resumed', { room, recording: id });
  await talker(other, room, 'bob');
  await owner.start(withFolder(owner));
  await meet();
  await withFiles(owner, id, 2);
  const stopped = await owner.post(`/v1/recordings/${id}/stop`);
  expect(stopped).toMatchObject({ state: 'stopped', files: [{ leg: 'alice' }, { leg: 'bob' }] });
  expect((await other.get('/v1/recordings')).items).toEqual([stopped]);
  for (const each of nodes)
    for (const file of stopped.files)
      expect(readFileSync(await download(each, file))).toHaveLength(file.bytes);
  await owner.delete(`/v1/recordings/${id}`);
  expect(folders.flatMap((folder) => readdirSync(folder))).toEqual([]);
});
