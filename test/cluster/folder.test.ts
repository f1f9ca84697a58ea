import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { restartable } from '../support/restarts.ts';
import { reservePorts, runWeir, until } from '../support/server.ts';

const filesOf = (folder: string) =>
  new Map(
    readdirSync(folder)
      .filter((name) => statSync(join(folder, name)).isFile())
      .map((name) => [join(folder, name), readFileSync(join(folder, name), 'utf8')]),
  );
const legFile = (folder: string, id: string) =>
  [...filesOf(folder)].find(([path, text]) => /\/leg-\w+\.weir$/.test(path) && text.includes(`"id":"${id}"`));

test('rooms and legs read the same after a kill, and what was deleted stays so', async () => {
  const weir = await restartable();
  const [room, gone] = [await weir.createRoom(), await weir.createRoom()];
  for (const id of ['a', 'A', 'b']) await weir.join(room, { id });
  await weir.join(gone);
  await weir.patch(`/v1/rooms/${room}`, { rtcpHold: 7 });
  await weir.patch(`/v1/rooms/${room}/legs/a`, { name: 'Alice' });
  await weir.delete(`/v1/rooms/${room}/legs/b`);
  await weir.delete(`/v1/rooms/${gone}`);
  const read = () => Promise.all([weir.get('/v1/rooms'), weir.get(`/v1/rooms/${room}/legs`)]);
  const before = await read();

  await weir.restart();
  expect(await read()).toEqual(before);
  expect(await weir.legIds(room)).toEqual(['A', 'a']);
  // A running server may rename a file between the listing and the look at it.
  await weir.kill();
  expect(statSync(weir.folder).mode & 0o777).toBe(0o700);
  for (const path of filesOf(weir.folder).keys()) expect(statSync(path).mode & 0o777).toBe(0o600);
});

test('a second server is refused the folder, and a start that fails ends no call', async () => {
  const weir = await restartable();
  const room = await weir.createRoom();
  await weir.join(room, { id: 'a' });
  const other = await reservePorts();
  const second = await weir.run('--http=127.0.0.1:0', `--media-ports=${other.range}`).exited;
  expect(second).toMatchObject({ code: 2, stderr: expect.stringContaining('another Weir is using') });

  await weir.kill();
  expect((await weir.run(`--http=127.0.0.1:${other.last}`).exited).stderr).toContain('EADDRINUSE');
  await weir.start();
  expect(await weir.legIds(room)).toEqual(['a']);
});

test('torn and altered records are set aside and reported, and the rest is restored', async () => {
  const weir = await restartable();
  const room = await weir.createRoom();
  for (const id of ['torn', 'altered', 'sound']) await weir.join(room, { id });
  await weir.kill();
  const [torn, altered] = [legFile(weir.folder, 'torn'), legFile(weir.folder, 'altered')];
  writeFileSync(torn[0], torn[1].slice(0, 200));
  writeFileSync(altered[0], altered[1].replace('pcmu', 'pcma'));

  await weir.start();
  expect(await weir.legIds(room)).toEqual(['sound']);
  expect(readdirSync(join(weir.folder, 'damaged'))).toHaveLength(2);
  expect(weir.process.output.stderr.match(/set aside/g)).toHaveLength(2);
});

test('a newer format is refused, and nothing is touched', async () => {
  const weir = await restartable();
  const room = await weir.createRoom();
  for (const id of ['torn', 'newer']) await weir.join(room, { id });
  await weir.kill();
  const [torn, newer] = [legFile(weir.folder, 'torn'), legFile(weir.folder, 'newer')];
  writeFileSync(torn[0], '');
  writeFileSync(newer[0], 'weir-state 2 whatever follows');
  const before = filesOf(weir.folder);

  expect(await weir.run().exited).toMatchObject({ code: 2, stderr: expect.stringContaining('format 2') });
  expect(filesOf(weir.folder)).toEqual(before);
});

test('what expired while Weir was down is not revived', async () => {
  const weir = await restartable();
  const room = await weir.createRoom();
  await weir.join(room, { id: 'patient' });
  await weir.join(room, { id: 'brief', idleTimeout: 2 });
  await weir.createRoom({ emptyTimeout: 2 });
  await weir.kill();
  await sleep(2100);
  await weir.start();
  expect((await weir.get('/v1/rooms')).items).toMatchObject([{ id: room, legCount: 1 }]);
  expect(await weir.legIds(room)).toEqual(['patient']);
});

test('a leg whose port has moved is closed, not left deaf', async () => {
  const weir = await restartable();
  const room = await weir.createRoom();
  await weir.join(room, { port: 'shared' });
  await weir.restart(`--media-ports=${weir.ports.first + 2}-${weir.ports.last}`);
  expect(await weir.legIds(room)).toEqual([]);
});

test('servers with the default state run side by side, each in a folder of its own', async () => {
  const { home } = await restartable();
  const ranges = [await reservePorts(), await reservePorts()];
  for (const { range } of ranges) {
    const { output } = runWeir(['serve', '--http=127.0.0.1:0', `--media-ports=${range}`, '--workers=1'], {
      XDG_STATE_HOME: home,
    });
    await until('it to listen', () => output.stdout.includes('listening'));
  }
  expect(readdirSync(join(home, 'weir')).sort()).toEqual(ranges.map(({ first }) => `${first}`).sort());
});
