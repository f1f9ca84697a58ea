import { expect, test } from 'vitest';
import { SimRoom } from '../support/sim-room.ts';
import { vp8Rtx } from '../support/sim-video.ts';

test('an SSRC whose first packet was RTX is not lost when it goes on as media', () => {
  const room = new SimRoom();
  const [alice, bob] = [room.join('alice', vp8Rtx()), room.join('bob', vp8Rtx())];
  alice.sendRtp({ payloadType: 97, sequence: 999, payload: Buffer.alloc(9) });
  alice.stream({ payloadType: 96, count: 10 });
  room.run(1000);
  expect(bob.rtp.filter(({ payloadType }) => payloadType === 96)).toHaveLength(10);
});
