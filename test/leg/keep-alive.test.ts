import { expect, test } from 'vitest';
import { line, SimRoom } from '../support/sim-room.ts';

const pcmu = (direction) => line('audio PORT RTP/AVP 0', 'rtcp-mux', direction);
const gaps = (reports) => reports.slice(1).map(({ time }, index) => time - reports[index].time);

test('a leg that only watches gets an empty report every 15 s, and never lets Weir time out', () => {
  const room = new SimRoom();
  const viewer = room.join('viewer', pcmu('recvonly'));
  room.run(3_600_000);
  const between = gaps(viewer.got('rr'));
  expect(3600 / between.length).toBeCloseTo(15, 0);
  expect(Math.max(...between)).toBeLessThanOrEqual(22_500);
});

test.each([1, 2, 3, 4, 5])('once it may send, it is reported on at the usual pace (seed %i)', (seed) => {
  const room = new SimRoom({ seed });
  const viewer = room.join('viewer', pcmu('recvonly'));
  room.run(100);
  viewer.renegotiate(pcmu('sendrecv'));
  viewer.stream({ ssrc: 7 });
  room.run(6500);
  expect(viewer.got('rr').flatMap(({ blocks }) => blocks)).toContainEqual(
    expect.objectContaining({ media: 7 }),
  );
});

test('the reports of the routes to it do not put that report off', () => {
  const room = new SimRoom({ mode: 'sfu' });
  const viewer = room.join('viewer', pcmu('recvonly'));
  room.join('speaker', pcmu('sendonly')).stream({ interval: 200, step: 1600 });
  room.run(900_000);
  const [{ ssrc }] = viewer.got('rr');
  const between = gaps(viewer.got('rr').filter((report) => report.ssrc === ssrc));
  expect(between.length).toBeGreaterThan(40);
  expect(Math.max(...between)).toBeLessThanOrEqual(22_500);
});
