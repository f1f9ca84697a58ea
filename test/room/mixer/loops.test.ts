import { expect, test } from 'vitest';
import { SimRoom } from '../../support/sim-room.ts';
import { caller } from './rig.ts';

test.each([
  ['what Weir sent elsewhere is a loop', true],
  ['others is heard', false],
])("another mixer's mix of %s", (_, looped) => {
  const room = new SimRoom({ mode: 'mixer' });
  const [speaker, out, back] = ['speaker', 'out', 'back'].map((id) => caller(room, id, 'pcmu'));
  speaker.hum(400);
  room.run(200);
  back.hum(700, { csrcs: [looped ? out.rtp[0].ssrc : 77] });
  room.run(1000);
  expect(out.levels(700)[0] > -3).toBe(!looped);
  expect(room.eventsOf('loop.detected')).toMatchObject(looped ? [{ leg: 'back' }] : []);
});
