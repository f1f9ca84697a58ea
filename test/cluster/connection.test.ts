import { once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import WebSocket, { WebSocketServer } from 'ws';
import { Refusal } from '../../src/base/refusal.ts';
import { Connection } from '../../src/control/cluster/rpc/connection.ts';

const SECRET = Buffer.alloc(32, 1);

async function connect({ secret = SECRET, node = 'called' } = {}) {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  const [frames, heard] = [[], []];
  const handlers = {
    echo: (value) => heard.push(value) && value,
    refuse: () => Promise.reject(new Refusal('conflict', 'No.')),
  };
  const common = { handlers, onError: expect.unreachable };
  server.on('connection', (socket) => {
    socket.on('message', (frame) => frames.push(frame));
    new Connection(socket, { ...common, end: 'called', secret: SECRET, node: 'called' });
  });
  await once(server, 'listening');
  const socket = new WebSocket(`ws://127.0.0.1:${server.address().port}`);
  const caller = new Connection(socket, { ...common, end: 'caller', secret, node });
  onTestFinished(() => {
    caller.close('The test has ended.');
    server.close();
  });
  await caller.settled;
  return { caller, socket, frames, heard };
}

test("a leg's key is not in the clear between nodes, and a frame that is sent twice counts once", async () => {
  const { caller, socket, frames, heard } = await connect();
  const value = { key: 'a secret key', bytes: Buffer.of(0, 255) };
  await expect(caller.call('refuse')).rejects.toMatchObject({ kind: 'conflict', message: 'No.' });
  expect(await caller.call('echo', value)).toEqual(value);
  expect(Buffer.concat(frames).includes('secret')).toBe(false);
  socket.send(frames.toSorted((a, b) => b.length - a.length)[0]);
  await once(caller.closed, 'abort');
  expect(heard).toHaveLength(1);
});

test.each([{ secret: 'another' }, { node: 'another' }])('%o makes no connection', async (mistake) => {
  const { caller, heard } = await connect(mistake);
  await expect(caller.call('echo', 1)).rejects.toThrow('cannot be reached');
  expect(heard).toEqual([]);
  expect(caller.closed.reason).toContain('did not prove');
});
