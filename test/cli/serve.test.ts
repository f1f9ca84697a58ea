import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { parseRtcp } from '../../src/wire/rtcp/compound.ts';
import { rtp } from '../support/packets.ts';
import { reservePorts, runWeir, startServer, udpClient, until } from '../support/server.ts';

test.each(['SIGTERM', 'SIGINT'] as const)('%s sends BYE, tells event readers and exits 0', async (signal) => {
  const weir = await startServer();
  const room = await weir.createRoom();
  const [alice, bob] = [await weir.join(room), await weir.join(room)];
  for (const sequence of [1, 2, 3]) alice.send(rtp({ ssrc: 7, sequence }));
  await bob.rtp.receive();
  const events = await weir.events();
  const closed = once(events.socket, 'close');

  expect((await weir.stop(signal)).code).toBe(0);
  const packets = () => bob.rtcp.received.flatMap((datagram) => parseRtcp(datagram).packets);
  await until('a BYE', () => packets().some(({ type }) => type === 'bye'));
  expect((await closed)[0]).toBe(1001);
  expect(events.all.at(-1)).toMatchObject({ type: 'room.closed', reason: 'shutdown' });
});

test('a bad setting is named as the user wrote it', async () => {
  expect(await runWeir(['serve'], { WEIR_WORKERS: 'many' }).exited).toMatchObject({
    code: 2,
    stderr: 'weir: WEIR_WORKERS must be an integer.\n',
  });
});

test('a taken port ends the start with its number, and leaves no thread running', async () => {
  const weir = await startServer();
  const { range, first } = await reservePorts();
  const http = await runWeir([
    'serve',
    '--state=none',
    `--http=${new URL(weir.url).host}`,
    `--media-ports=${range}`,
    '--workers=1',
  ]).exited;
  expect(http).toMatchObject({ code: 2, stderr: expect.stringMatching(/--http .*EADDRINUSE/) });

  await udpClient({ port: first + 1 });
  const media = await runWeir(['serve', '--http=127.0.0.1:0', `--media-ports=${range}`, '--workers=2'])
    .exited;
  expect(media).toMatchObject({ code: 1, stderr: expect.stringContaining(String(first + 1)) });
});

test('the fallback says what is off', async () => {
  const weir = await startServer({ args: ['--no-native'] });
  expect((await weir.get('/readyz')).native).toBe(false);
  expect((await weir.stop()).stdout).toContain('ECN, SRTP and WebRTC are off');
});

test('--help and --version answer without starting', async () => {
  expect((await runWeir(['serve', '--help']).exited).stdout).toMatch(/--media-ports .*\[20000-29999\]/);
  expect((await runWeir(['--version']).exited).stdout).toMatch(/^\d+\.\d+\.\d+\n$/);
});

test('a program that embeds Weir can exit once it has closed it', async () => {
  const { range } = await reservePorts();
  const program = `
    import { createServer } from '${new URL('../../dist/index.js', import.meta.url)}';
    const server = await createServer({ http: '127.0.0.1:0', mediaPorts: '${range}', workers: 1 });
    server.subscribe(({ type }) => console.log(type));
    const headers = { 'content-type': 'application/json' };
    await fetch(server.url + '/v1/rooms', { method: 'POST', headers, body: '{"mode":"translator"}' });
    await Promise.all([server.close(), server.close()]);`;
  const { stdout } = await promisify(execFile)(process.execPath, ['--input-type=module', '-e', program]);
  expect(stdout).toBe('room.created\nroom.closed\n');
});
