import { describe, expect, test } from 'vitest';
import { flows, joinReceiver, joinSender } from '../support/pause-clients.ts';
import { pauseMessage, tmmbrPacket } from '../support/pause-endpoints.ts';
import { SimRoom, vp8 } from '../support/sim-room.ts';

const DIALECTS = ['rfc7728', 'draft', 'tmmbr'];

function call(receivers, sending = {}, receiving = {}) {
  const room = new SimRoom();
  const all = Array.from({ length: receivers }, (_, index) =>
    joinReceiver(room, `r${index + 1}`, { ssrc: 11 + index, ...receiving }),
  );
  const sender = joinSender(room, 's', sending);
  room.run(1000);
  return { room, sender, r1: all[0], r2: all[1], stream: () => sender.client.stats().streams[0] };
}

const steps = (packets, field) => packets.slice(1).map((packet, at) => packet[field] - packets[at][field]);
const gaps = ({ client }) => steps(client.rtp, 'sequence').filter((step) => (step & 0xffff) !== 1);

describe("the draft's figures", () => {
  const draft = { dialect: 'draft' };

  test('3 and 7: one receiver pauses and resumes the sender through the translator', () => {
    const { room, sender, r1 } = call(1, draft, draft);
    r1.want(false);
    expect([flows(room, r1), sender.playing]).toEqual([false, false]);
    r1.want(true);
    expect(flows(room, r1)).toBe(true);
    room.run(30_000);
    expect([r1.heard, sender.heard, gaps(r1)]).toEqual([['PACK 1', 'RACK 2'], ['PAUSE 1', 'RESUME 2'], []]);
  });

  test('4: a PAUSE that is lost on either hop is repeated', () => {
    const { room, sender, r1 } = call(1, draft, draft);
    for (const path of [r1.client.uplink, sender.client.downlink]) path.set({ loss: 1 });
    r1.want(false);
    expect(flows(room, r1)).toBe(true);
    r1.client.uplink.set({ loss: 0 });
    room.run(1000);
    expect([flows(room, r1), sender.playing]).toEqual([false, true]);
    sender.client.downlink.set({ loss: 0 });
    room.run(10_000);
    expect([sender.heard, sender.playing]).toEqual([['PAUSE 1'], false]);
  });

  test('5: the sender refuses and goes on, but the copy stops', () => {
    const { room, sender, r1, stream } = call(1, draft, draft);
    sender.refusesToPause = true;
    r1.want(false);
    expect([flows(room, r1), sender.playing, stream().state]).toEqual([false, true, 'refused']);
  });

  test('8, on two legs: the sender hears nothing until both have paused', () => {
    const { room, sender, r1, r2 } = call(2, draft, draft);
    r1.want(false);
    expect([flows(room, r1), flows(room, r2), sender.heard]).toEqual([false, true, []]);
    r2.want(false);
    expect([flows(room, r2), sender.playing]).toEqual([false, false]);
    r2.want(true);
    expect([flows(room, r1), flows(room, r2)]).toEqual([false, true]);
    expect([r1.heard, r2.heard]).toEqual([['PACK 1'], ['PACK 1', 'RACK 2']]);
    expect(sender.heard).toEqual(['PAUSE 1', 'RESUME 2']);
  });

  test('8, on one leg: NACK until both have paused', () => {
    const { room, sender, r1 } = call(1, draft, draft);
    const r2 = r1.addNeighbour(12);
    room.run(100);
    r1.want(false);
    expect([flows(room, r1), r1.heard]).toEqual([true, ['NACK 1']]);
    r2.want(false);
    expect([flows(room, r1), sender.playing, r2.heard.at(-1)]).toEqual([false, false, 'PACK 1']);
  });
});

describe('the count', () => {
  const pairs = DIALECTS.flatMap((up) => DIALECTS.map((down) => [up, down]));

  test.each(pairs)('a %s sender is paused by %s receivers, and resumed by a new leg', (up, down) => {
    const { room, sender, r1, r2, stream } = call(2, { dialect: up }, { dialect: down });
    r1.want(false);
    room.run(5000);
    expect([sender.heard, stream().receivers]).toEqual([[], 1]);
    r2.want(false);
    room.run(120_000);
    expect([sender.playing, stream().state]).toEqual([false, 'paused']);
    const late = joinReceiver(room, 'late', { ssrc: 20, dialect: 'none' });
    room.run(10);
    expect(sender.playing).toBe(true);
    expect([late, r1, r2].map((receiver) => flows(room, receiver))).toEqual([true, false, false]);
  });

  test.each([
    ['says BYE', (receiver) => receiver.sayBye(), 100],
    ['times out', (receiver) => receiver.fallSilent(), 40_000],
    ['is removed', (receiver) => receiver.client.leave(), 100],
    ['unsubscribes', (receiver) => receiver.client.set({ subscribe: [] }), 100],
  ])('the sender is paused when the last receiver that wants it %s', (_, depart, ms) => {
    const { room, sender, r1, r2 } = call(2);
    r1.want(false);
    room.run(1000);
    depart(r2);
    room.run(ms);
    expect(sender.heard).toEqual(['PAUSE 0']);
  });

  test('the BYE of a receiver that had paused resumes the sender only when its leg is heard again', () => {
    const { room, sender, r1 } = call(1);
    r1.want(false);
    room.run(1000);
    r1.sayBye();
    room.run(5000);
    expect(sender.heard).toEqual(['PAUSE 0']);
    expect(flows(room, r1.addNeighbour(12))).toBe(true);
  });

  test.each(['draft', 'tmmbr'])(
    'a second endpoint on a %s leg is not starved by the pause of the first',
    (dialect) => {
      const { room, r1 } = call(1, {}, { dialect });
      r1.want(false);
      room.run(1000);
      expect(flows(room, r1.addNeighbour(12))).toBe(true);
    },
  );

  test('a sender that has said BYE is asked nothing more', () => {
    const { room, sender, r1 } = call(1);
    r1.want(false);
    room.run(1000);
    sender.sayBye();
    room.run(100);
    r1.want(true);
    room.run(20_000);
    expect([sender.heard, room.metric('weir_paused_streams')]).toEqual([['PAUSE 0'], 0]);
  });

  test('a paused sender is resumed even after an outage longer than its timeout', () => {
    const { room, sender, r1 } = call(1);
    const paths = [sender.client.uplink, sender.client.downlink];
    r1.want(false);
    room.run(1000);
    for (const path of paths) path.set({ loss: 1 });
    r1.want(true);
    for (const wants of [false, true]) {
      room.run(60_000);
      r1.want(wants);
    }
    for (const path of paths) path.set({ loss: 0 });
    room.run(10_000);
    expect([flows(room, r1), gaps(r1)]).toEqual([true, []]);
  });

  test('SSRCs that were abandoned while paused do not shut their sender out', () => {
    const room = new SimRoom({ settings: { maxSsrcsPerLeg: 2 } });
    const { client } = joinSender(room, 's');
    const streams = () => client.stats().streams.map(({ ssrc }) => ssrc);
    for (const ssrc of [2, 3]) {
      client.sendRtp({ ssrc });
      room.run(40_000);
    }
    expect(streams()).toEqual([1, 3]);
    room.run(30_000);
    expect(streams()).toEqual([1]);
  });

  test('a sender that cannot pause is not asked, and not forwarded', () => {
    const { room, sender, r1, stream } = call(1, { dialect: 'none' });
    r1.want(false);
    expect([flows(room, r1), stream().state]).toEqual([false, 'discarding']);
    r1.want(true);
    expect([flows(room, r1), stream().state, gaps(r1)]).toEqual([true, 'playing', []]);
    expect(['pause-resume', 'tmmbr'].flatMap((type) => sender.client.got(type))).toEqual([]);
  });

  test("one receiver's TMMBR 0 never reaches the sender, but its other limits do", () => {
    const { room, sender, r1, r2 } = call(2, { dialect: 'tmmbr' }, { dialect: 'tmmbr' });
    r1.want(false);
    r2.send(tmmbrPacket(r2.ssrc, 1, 64_000));
    expect([flows(room, r2), sender.heard, r2.heard]).toEqual([true, ['TMMBR 64000'], ['TMMBN 64000']]);
    expect(r1.heard).not.toContain('TMMBN 64000');
  });
});

describe('the media', () => {
  test.each([32_768, 65_536, 70_000])('continues without a gap after %i packets were withheld', (count) => {
    const { room, r1 } = call(1, { dialect: 'none', interval: 1 });
    r1.want(false);
    room.run(count);
    const paused = pauseMessage('rfc7728', r1.client.got('pause-resume')[0]);
    expect(paused.lastSequence).toBe(r1.client.rtp.at(-1).sequence);
    r1.want(true);
    expect([flows(room, r1), gaps(r1)]).toEqual([true, []]);
    expect(Math.max(...steps(r1.client.rtp, 'timestamp')) / 8).toBeCloseTo(count, -1);
  });

  test('continues without a gap on a leg that gets it repacketised', () => {
    const { room, r1 } = call(1, {}, { attributes: ['ptime:60'] });
    for (const wants of [false, true, false, true]) {
      r1.want(wants);
      room.run(2010);
    }
    expect([flows(room, r1), gaps(r1), r1.client.rtp.at(-1).payload.length]).toEqual([true, [], 480]);
  });

  test.each([1, 2])('resumes with one key-frame request, with %i receivers', (receivers) => {
    const { room, sender, r1 } = call(receivers, { media: vp8, payloadType: 96 }, { media: vp8 });
    r1.want(false);
    room.run(5000);
    expect(sender.client.got('pli')).toEqual([]);
    r1.want(true);
    room.run(5000);
    expect(sender.client.got('pli')).toMatchObject([{ media: 1 }]);
  });

  test('has its key frame requested from a playing sender, even if the first RESUME is lost', () => {
    const { room, sender, r1 } = call(1, { media: vp8, payloadType: 96 }, { media: vp8 });
    r1.want(false);
    room.run(5000);
    sender.client.downlink.set({ loss: 1 });
    r1.want(true);
    room.run(50);
    sender.client.downlink.set({ loss: 0 });
    room.run(5000);
    expect([sender.playing, sender.client.got('pli').length]).toEqual([true, 1]);
  });
});

describe('a local pause', () => {
  test('of the sender is told to the receivers, and ends without losing a packet', () => {
    const { room, sender, r1 } = call(1);
    sender.setLocalPause(true);
    room.run(60_000);
    expect(r1.heard).toEqual(['PAUSED 0', 'PAUSED 0', 'PAUSED 0']);
    expect(room.eventsOf('stream.paused')).toMatchObject([{ by: 'sender' }]);
    sender.setLocalPause(false);
    room.run(1000);
    sender.stopMedia();
    room.run(100);
    expect([r1.client.rtp.length, gaps(r1)]).toEqual([sender.lastSequence, []]);
  });

  test('by mute pauses the sender, and refuses RESUME', () => {
    const { room, sender, r1 } = call(1);
    sender.client.set({ mute: true });
    room.run(100);
    r1.want(true);
    expect([flows(room, r1), sender.playing, r1.heard]).toEqual([false, false, ['PAUSED 0', 'REFUSED 0']]);
    sender.client.set({ mute: false });
    expect([flows(room, r1), gaps(r1)]).toEqual([true, []]);
  });

  test('by mute, when it ends, does not resume a sender that nobody wants', () => {
    const { room, sender } = call(1, {}, { dialect: 'none' });
    room.rooms.setRoutePaused('room', 'r1', 1, true);
    for (const mute of [true, false]) {
      sender.client.set({ mute });
      room.run(1000);
    }
    expect(sender.heard).toEqual(['PAUSE 0']);
  });
});
