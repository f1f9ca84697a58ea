import { expect, test } from 'vitest';
import { Rig } from './rig.ts';

// The figures of draft-westerlund-avtext-rtp-stream-pause §8 that need no room around them.
// The translator's, 7 and 8, are in ../pause.test.ts.

const draft = { dialect: 'draft' };

function pointToPoint() {
  const rig = new Rig();
  const source = rig.source(draft);
  const { receiver } = rig.route(source, draft);
  expect(rig.flows(receiver)).toBe(true);
  return { rig, source, sender: source.sender, receiver };
}

test('figure 3: PAUSE, PACK, RESUME, RACK, with Weir as the sender and as the receiver', () => {
  const { rig, sender, receiver } = pointToPoint();
  receiver.want(false);
  expect(rig.flows(receiver)).toBe(false);
  expect(sender.playing).toBe(false);
  receiver.want(true);
  expect(rig.flows(receiver)).toBe(true);
  rig.run(60_000);
  expect(receiver.heard).toEqual(['PACK 1', 'RACK 2']);
  expect(sender.heard).toEqual(['PAUSE 1', 'RESUME 2']);
});

test.each([
  [false, 'PAUSE 1', 'paused'],
  [true, 'RESUME 2', 'playing'],
])(
  'figure 4: a lost request (wanted: %s) is sent again with its sequence number',
  (wanted, request, state) => {
    const { rig, source, sender } = pointToPoint();
    const [{ gate }] = source.routes;
    gate.request(wanted);
    rig.run(1000);
    sender.heard = [];
    rig.loseNext = 1;
    gate.request(!wanted);
    rig.run(50);
    expect([sender.heard, sender.playing]).toEqual([[], !wanted]);
    rig.run(60_000);
    expect([sender.heard, sender.playing, source.consensus.state]).toEqual([[request], wanted, state]);
  },
);

test('figure 4: a request repeated after a lost PACK is acknowledged again', () => {
  const { rig, receiver } = pointToPoint();
  receiver.want(false);
  rig.loseNext = 1;
  rig.run(500);
  expect(receiver.heard).toEqual([]);
  rig.run(5000);
  expect(receiver.heard).toEqual(['PACK 1']);
});

test('figure 5: after REFUSE the media goes on, and Weir waits before it asks again', () => {
  const { rig, source, sender, receiver } = pointToPoint();
  sender.refusesToPause = true;
  receiver.want(false);
  rig.run(2000);
  expect([sender.heard, sender.playing, source.consensus.state]).toEqual([['PAUSE 1'], true, 'refused']);
  expect(rig.flows(receiver)).toBe(false);
  sender.refusesToPause = false;
  rig.run(3000);
  expect([sender.heard, sender.playing]).toEqual([['PAUSE 1', 'PAUSE 2'], false]);
});

test('figure 6: a mixer resumes the new speaker, and pauses the old one only once it has switched', () => {
  const rig = new Rig();
  const mixer = {};
  const s1 = rig.source({ ...draft, ssrc: 1 });
  s1.consensus.vote(mixer, true);
  rig.run(1000);
  const s2 = rig.source({ ...draft, ssrc: 2 });
  rig.run(1000);
  expect([s1.sender.heard, s2.sender.heard, s2.sender.playing]).toEqual([[], ['PAUSE 1'], false]);

  s2.onRtp = () => {
    s2.onRtp = undefined;
    expect(s1.sender.playing).toBe(true);
    s1.consensus.vote(mixer, false);
  };
  s2.consensus.vote(mixer, true);
  rig.run(1000);
  expect([s1.sender.heard, s2.sender.heard]).toEqual([['PAUSE 1'], ['PAUSE 1', 'RESUME 2']]);
  expect([s1.consensus.state, s2.consensus.state]).toEqual(['paused', 'playing']);
});

test('figure 8, with both receivers on one leg: NACK for the first, then PACK for both', () => {
  const rig = new Rig();
  const route = rig.route(rig.source(draft), draft);
  const [r1, r2] = [route.receiver, route.addReceiver()];
  r1.want(false);
  expect(rig.flows(r2)).toBe(true);
  expect(r1.heard).toEqual(['NACK 1']);
  r2.want(false);
  expect(rig.flows(r2)).toBe(false);
  expect(r1.heard).toEqual(['NACK 1', 'PACK 1', 'PACK 1']);
  r2.want(true);
  expect(rig.flows(r2)).toBe(true);
  expect(r2.heard.at(-1)).toBe('RACK 2');

  r2.want(false);
  expect(rig.flows(r2)).toBe(false);
  const newcomer = route.addReceiver();
  expect(rig.flows(newcomer)).toBe(true);
  route.peer.endpoints = 2;
  route.gate.memberLeft(newcomer.ssrc);
  expect(rig.flows(r2)).toBe(false);
});
