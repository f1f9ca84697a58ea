// The fixtures were written by the first release, and every later one must read them. Never write them again.
import { cpSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { RecordFormat } from '../../src/storage/format.ts';
import { rtp } from '../support/packets.ts';
import { restartable, scratchFolder } from '../support/restarts.ts';
import { udpClient, until } from '../support/server.ts';
import { SrtpEndpoint } from '../support/srtp-endpoint.ts';

const fixture = (name: string) => fileURLToPath(new URL(`fixtures/${name}`, import.meta.url));

test('a call that was stored in format 1 goes on, beyond the indices that it reserved', async () => {
  const state = scratchFolder();
  cpSync(fixture('format-1'), state, { recursive: true });
  const [alice, bob] = [await udpClient({ port: 9910 }), await udpClient({ port: 9912 })];
  const weir = await restartable({ state, args: ['--media-ports=9900-9909'] });
  const [plain, secure] = (await weir.get('/v1/rooms/kept/legs')).items;
  expect([plain, secure]).toMatchObject([
    { id: 'alice', kind: 'plain', name: 'Alice' },
    { id: 'bob', kind: 'sdes' },
  ]);
  const srtp = new SrtpEndpoint();
  srtp.trust(/inline:([\w+/]+)/.exec(secure.sdp)[1]);
  bob.socket.on('message', (datagram) => srtp.receive(datagram));
  alice.send(rtp({ ssrc: 7, sequence: 5, payload: Buffer.from('again') }), plain.local.port);
  await until('the packet', () => srtp.rtp.length > 0);
  expect(srtp.rtp).toMatchObject([{ ssrc: 1856521865, index: 6501, payload: Buffer.from('again') }]);
});

test('an encrypted record of format 1 opens, under its own key alone', () => {
  const text = readFileSync(fixture('format-1-encrypted.weir'), 'utf8');
  const format = new RecordFormat('the secret of the fixture');
  expect(format.read('greeting', text)).toEqual({ savedAt: 1, value: 'hello' });
  expect(format.read('another', text)).toBeUndefined();
});
