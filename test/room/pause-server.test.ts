import { expect, onTestFinished, test } from 'vitest';
import { parseRtcp, writeRtcp } from '../../src/wire/rtcp/compound.ts';
import { cnameChunk } from '../../src/wire/rtcp/sdes.ts';
import { readRtp, rtp } from '../support/packets.ts';
import { ModelReceiver, ModelSender } from '../support/pause-endpoints.ts';
import { startServer, udpClient, until } from '../support/server.ts';
import { TestTimeline } from '../support/timeline.ts';

const STREAM = 0xcafe0001;

/** A model endpoint on a real socket. Its own timers never fire: loopback loses nothing. */
async function join(server, room, Model, ssrc) {
  const client = await udpClient();
  const sdp = [
    ...['v=0', 'o=- 1 1 IN IP4 127.0.0.1', 's=-', 'c=IN IP4 127.0.0.1', 't=0 0'],
    ...[`m=audio ${client.port} RTP/AVPF 0`, 'a=rtcp-mux', 'a=rtcp-fb:* ccm pause nowait', ''],
  ].join('\r\n');
  const leg = await server.createLeg(room, { sdp });
  const sdes = { type: 'sdes', chunks: [cnameChunk(ssrc, leg.id)] };
  const sendBytes = (bytes) => client.send(bytes, leg.local.port);
  const send = (...packets) => sendBytes(writeRtcp([{ type: 'rr', ssrc, blocks: [] }, sdes, ...packets]));
  const model = new Model({ timeline: new TestTimeline(0), dialect: 'rfc7728', ssrc, target: STREAM, send });
  const sequences = [];
  client.socket.on('message', (bytes) => {
    if (bytes[1] < 192) sequences.push(readRtp(bytes).sequence);
    else for (const packet of parseRtcp(bytes).packets) model.receive(packet);
  });
  repeat(1000, send);
  return Object.assign(model, { leg, sequences, sendBytes });
}

function repeat(ms, action) {
  const timer = setInterval(action, ms);
  onTestFinished(() => clearInterval(timer));
}

test('a PAUSE and a REST pause together stop a real sender, and show in stats, events and metrics', async () => {
  const server = await startServer();
  const events = await server.events();
  const room = await server.createRoom();
  const alice = await join(server, room, ModelReceiver, 11);
  const bob = await join(server, room, ModelReceiver, 12);
  const sender = await join(server, room, ModelSender, STREAM);
  expect(sender.leg.sdp).toMatch(/^a=rtcp-fb:\* ccm pause nowait\r$/m);
  repeat(20, () => {
    if (!sender.playing) return;
    const sequence = ++sender.lastSequence;
    sender.sendBytes(rtp({ ssrc: STREAM, sequence, timestamp: 160 * sequence, payload: Buffer.alloc(160) }));
  });
  const stream = async () => (await server.stats(room, sender.leg.id)).streams[0];
  const morePackets = ({ sequences }, from = sequences.length) =>
    until('media', () => sequences.length > from + 5);
  await morePackets(alice);

  alice.want(false);
  await until('PAUSED', () => alice.heard.includes('PAUSED 0'));
  await events.next('route.paused', { leg: alice.leg.id, ssrc: STREAM });
  await morePackets(bob);
  expect((await server.stats(room, alice.leg.id)).routes).toMatchObject([{ state: 'paused' }]);
  expect([await stream(), sender.heard]).toMatchObject([{ state: 'playing', receivers: 1 }, []]);

  await server.post(`/v1/rooms/${room}/legs/${bob.leg.id}/routes/${STREAM}/pause`);
  await events.next('stream.paused', { ssrc: STREAM, by: 'consensus' });
  await until('the sender to pause', () => !sender.playing);
  await expect.poll(stream).toMatchObject({ state: 'paused', receivers: 0 });
  await expect.poll(() => server.metric('weir_paused_routes')).toBe(2);
  await expect.poll(() => server.metric('weir_paused_streams')).toBe(1);
  expect(await server.metric('weir_pause_messages_total', { type: 'pause', direction: 'in' })).toBe(1);

  await server.post(`/v1/rooms/${room}/legs/${alice.leg.id}/routes/${STREAM}/resume`);
  await events.next('route.resumed', { leg: alice.leg.id });
  await events.next('stream.resumed', { ssrc: STREAM });
  await morePackets(alice);
  expect(alice.sequences).toEqual(alice.sequences.map((_, index) => alice.sequences[0] + index));
  await expect.poll(() => server.metric('weir_paused_streams')).toBe(0);
});
