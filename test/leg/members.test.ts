import { expect, test } from 'vitest';
import { cnameChunk } from '../../src/wire/rtcp/sdes.ts';
import { pcmu, SimRoom, vp8 } from '../support/sim-room.ts';

test.each([
  ["a mixer's contributor is no second endpoint", [], 'paused'],
  ['a second reporter is', [{ type: 'rr', ssrc: 3, blocks: [] }], 'playing'],
])('%s, to a TMMBR 0', (_, others, state) => {
  const room = new SimRoom();
  room.join('alice', pcmu()).stream();
  const bob = room.join('bob', pcmu('rtcp-fb:* ccm tmmbr'));
  room.run(100);
  const sdes = { type: 'sdes', chunks: [cnameChunk(2, 'mixer'), cnameChunk(3, 'other')] };
  const pause = { type: 'tmmbr', ssrc: 2, entries: [{ ssrc: 1, bitrate: 0, overhead: 40 }] };
  bob.sendRtcp({ type: 'rr', ssrc: 2, blocks: [] }, ...others, sdes, pause);
  room.run(100);
  expect(bob.stats().routes).toMatchObject([{ state }]);
});

test.each([
  ['b=RR:800', true],
  ['b=RR:0', false],
])('with %s, whether Weir as a receiver sends NACKs is %s', (bandwidth, asks) => {
  const room = new SimRoom({ mode: 'sfu' });
  const alice = room.join('alice', vp8().replace('\r\n', `\r\nb=RS:800\r\n${bandwidth}\r\n`));
  for (const sequence of [1, 3]) alice.sendRtp({ payloadType: 96, sequence });
  room.run(50);
  expect(alice.got('nack').length > 0).toBe(asks);
});
