import { expect, it } from 'vitest';
import { pcmu, SimRoom } from '../support/sim-room.ts';
import { caller, steps } from './mixer/rig.ts';

const eventsOf = (leg) => leg.rtp.filter(({ payloadType }) => payloadType === 101);

it.each([
  ['forwarded', 'pcmu', []],
  ['repacketised', 'pcmu', ['ptime:40']],
  ['transcoded', 'opus', []],
])('plays digits into %s audio, on its numbers and its clock', (_, codec, attributes) => {
  const room = new SimRoom();
  const [speaker, listener] = [
    caller(room, 'speaker', codec),
    caller(room, 'listener', 'pcmu', { attributes }),
  ];
  speaker.hum(400);
  room.run(505);
  room.rooms.sendDtmf('room', 'listener', '4#', 100, { volume: 8, pause: 200 });
  room.run(1500);

  const events = eventsOf(listener);
  const reports = (code) =>
    ['0800a0', '080140', '0801e0', '080280', '880320', '880320', '880320'].map((rest) => code + rest);
  expect(events.map(({ payload }) => payload.toString('hex'))).toEqual([...reports('04'), ...reports('0b')]);
  expect(events.map(({ marker }) => Number(marker)).join('')).toBe('10000001000000');
  expect(steps(events, 'timestamp').filter(Boolean)).toEqual([(100 + 200) * 8]);
  expect(new Set(listener.rtp.map(({ ssrc }) => ssrc)).size).toBe(1);
  expect(new Set(steps(listener.rtp, 'sequence'))).toEqual(new Set([1]));

  // No audio is sent within a digit, and the audio around it is on the digit's clock.
  const at = listener.rtp.indexOf(events[0]);
  expect(listener.rtp.slice(at, at + 7)).toEqual(events.slice(0, 7));
  const [before, after] = [listener.rtp[at - 1], listener.rtp[at + 7]].map(
    ({ timestamp }) => (timestamp - events[0].timestamp) | 0,
  );
  expect(before).toSatisfy((ticks) => ticks < 0 && ticks >= -800);
  expect(after).toSatisfy((ticks) => ticks >= 0 && ticks <= 1600);
  expect(listener.levels(400)).toEqual([expect.closeTo(0, 0)]);
  expect(room.metric('weir_dtmf_digits_total', 'out')).toBe(2);
});

it("reports the source's own numbers back to it after a digit", () => {
  const room = new SimRoom();
  const [speaker, listener] = [caller(room, 'speaker', 'pcmu'), caller(room, 'listener', 'pcmu')];
  speaker.hum(400, { ssrc: 5, sequence: 1000, count: 10 });
  room.run(300);
  room.rooms.sendDtmf('room', 'listener', '1', 100);
  room.run(300);
  speaker.hum(400, { ssrc: 5, sequence: 1010, timestamp: 4800, count: 10 });
  room.run(300);
  expect(listener.rtp.at(-1).sequence).toBe(1019 + 7);
  listener.report(9, [{ media: 5, highestSequence: 1026 }]);
  room.run(500);
  expect(speaker.got('rr').flatMap(({ blocks }) => blocks)).toContainEqual(
    expect.objectContaining({ media: 5, highestSequence: 1019, lost: 0 }),
  );
});

it.each([
  ['1', 697, 1209],
  ['0', 941, 1336],
  ['9', 852, 1477],
  ['B', 770, 1633],
])('plays %s as tones to a leg without telephone-event', (digit, low, high) => {
  const room = new SimRoom();
  const [speaker, listener] = [caller(room, 'speaker', 'pcmu'), caller(room, 'listener', 'pcmu')];
  listener.renegotiate(pcmu());
  speaker.hum(400);
  room.run(200);
  room.rooms.sendDtmf('room', 'listener', digit, 400, { volume: 8 });
  room.run(300);
  // At -8 dBm0 in all, each tone has an amplitude of 0.196.
  const [lowLevel, highLevel, voice] = listener.levels(low, high, 400);
  expect([lowLevel, highLevel]).toEqual([expect.closeTo(0, 0), expect.closeTo(0, 0)]);
  expect(voice).toBeLessThan(-30);
  room.run(600);
  expect(listener.levels(400)).toEqual([expect.closeTo(0, 0)]);
  expect(new Set(steps(listener.rtp, 'sequence'))).toEqual(new Set([1]));
});
