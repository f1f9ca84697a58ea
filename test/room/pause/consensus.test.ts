import { expect, test } from 'vitest';
import { pausePacket } from '../../support/pause-endpoints.ts';
import { DELAY, Rig, STREAM } from './rig.ts';

const voter = {};

function setUp(options = {}) {
  const rig = new Rig();
  const source = rig.source(options);
  source.consensus.vote(voter, true);
  rig.run(1000);
  const vote = (wants, ms) => {
    source.consensus.vote(voter, wants);
    rig.run(ms);
  };
  return { ...source, rig, vote };
}

test('a new stream is paused unless someone votes in the same turn', () => {
  expect(setUp().sender.heard).toEqual([]);
  const rig = new Rig();
  const { sender } = rig.source();
  rig.run(DELAY);
  expect(sender.playing).toBe(false);
});

test('PAUSE waits for the last voter, and RESUME for nobody', () => {
  const { consensus, sender, vote } = setUp();
  const other = {};
  consensus.vote(other, true);
  vote(false, 5000);
  expect(sender.heard).toEqual([]);
  consensus.vote(other, false);
  vote(false, 5000);
  vote(true, DELAY);
  expect(sender.heard).toEqual(['PAUSE 0', 'RESUME 0']);
});

test('on a clean path each operation takes one request, with the next PauseID', () => {
  const { sender, states, vote } = setUp({ nowait: false, sender: { holdOff: 40 } });
  for (const wants of [false, true, false, true]) vote(wants, 60_000);
  expect(sender.heard).toEqual(['PAUSE 0', 'RESUME 0', 'PAUSE 1', 'RESUME 1']);
  expect(states.slice(0, 4)).toEqual(['pausing', 'paused', 'resuming', 'playing']);
});

test('an unknown PauseID is learnt from REFUSED within a round trip', () => {
  const { sender, vote } = setUp({ sender: { pauseId: 40_000 } });
  vote(false, 3 * DELAY);
  expect([sender.heard, sender.playing]).toEqual([['PAUSE 0', 'PAUSE 40000'], false]);
});

test('media during the hold-off does not hide a lost RESUME, even if PAUSED is lost too', () => {
  const { rig, sender, consensus, vote } = setUp({ sender: { holdOff: 3000 } });
  vote(false, 50);
  rig.loss = 1;
  vote(true, 30_000);
  expect([sender.playing, consensus.state]).toEqual([false, 'resuming']);
  rig.loss = 0;
  rig.run(1100);
  expect(sender.playing).toBe(true);
});

test("the PAUSED that crosses a RESUME is not taken for the sender's own pause", () => {
  const { sender, states, vote } = setUp();
  vote(false, 5);
  vote(true, 5000);
  expect(states).not.toContain('sender-paused');
  vote(false, 1000);
  // Weir cannot tell a crossed RESUME from a lost one, and repeats it.
  expect(sender.heard).toEqual(['PAUSE 0', 'RESUME 0', 'RESUME 0', 'PAUSE 1']);
});

test.each(['rfc7728', 'draft', 'tmmbr'])(
  'a deaf %s sender is asked for ever, once an interval',
  (dialect) => {
    const { sender, vote } = setUp({ dialect });
    sender[dialect] = () => {};
    vote(false, 10_000);
    sender.heard = [];
    vote(false, 600_000);
    expect(sender.heard).toHaveLength(600);
  },
);

test('a refused PAUSE is tried again every 2 to 5 intervals', () => {
  const { sender, consensus, vote } = setUp();
  sender.refusesToPause = true;
  vote(false, 1990);
  expect([sender.heard, consensus.state]).toEqual([['PAUSE 0'], 'refused']);
  vote(false, 350_000);
  expect(sender.heard.length).toBeGreaterThan(90);
  expect(sender.heard.length).toBeLessThan(110);
});

test('a sender that says PAUSED and goes on is not asked at the pace of its packets', () => {
  const { sender, vote } = setUp();
  sender.rfc7728 = ({ id }) => sender.say('PAUSED', STREAM, id, sender.lastSequence);
  vote(false, 59_500);
  expect(sender.heard).toHaveLength(60);
});

test('flapping votes do not become a flood upstream', () => {
  const { sender, vote } = setUp();
  for (let flap = 0; flap < 1000; flap++) vote(flap % 2 === 1, 1);
  expect(sender.heard.length).toBeLessThan(20);
});

test.each(['rfc7728', 'tmmbr'])("a %s sender's own pause lasts until its media returns", (dialect) => {
  const { rig, sender, states } = setUp({ dialect });
  sender.setLocalPause(true);
  rig.run(30_000);
  expect(states).toEqual(['sender-paused']);
  expect(sender.heard.length).toBeGreaterThanOrEqual(15);
  expect(sender.heard.length).toBeLessThanOrEqual(31);
  sender.setLocalPause(false);
  rig.run(50);
  expect(states).toEqual(['sender-paused', 'playing']);
});

test("Weir objects to another receiver's PAUSE", () => {
  const { rig, sender, deliver } = setUp({ endpoints: 2, sender: { holdOff: 100 } });
  const pause = pausePacket('rfc7728', 0xbb, 'PAUSE', STREAM, 0);
  sender.receive(pause);
  deliver(pause);
  rig.run(5000);
  expect([sender.heard, sender.playing]).toEqual([['PAUSE 0', 'RESUME 0'], true]);
});

test.each([
  [64_000, 'TMMBR 64000'],
  [undefined, 'TMMBR 1000000000'],
])('with a session bandwidth of %s, TMMBR 0 is lifted by %s', (sessionBandwidth, request) => {
  const { sender, vote } = setUp({ dialect: 'tmmbr', sessionBandwidth });
  vote(false, 60_000);
  vote(true, 60_000);
  expect(sender.heard).toEqual(['TMMBR 0', request]);
});

test('TMMBR 0 is lifted when the leg turns out to have other receivers', () => {
  const { sender, peer, consensus, vote } = setUp({ dialect: 'tmmbr' });
  vote(false, 5000);
  peer.endpoints = 2;
  vote(false, 2000);
  expect([sender.playing, consensus.state]).toEqual([true, 'discarding']);
});

test('a TMMBN about bitrates is left to the caller', () => {
  const { deliver } = setUp({ dialect: 'tmmbr' });
  const entries = [{ ssrc: 0xbb, bitrate: 300_000, overhead: 40 }];
  expect(deliver({ type: 'tmmbn', ssrc: STREAM, entries })).toEqual([false]);
});

test.each([{ dialect: 'none' }, { config: 3 }, { config: 7 }])('with %o nothing is asked', (options) => {
  const { sender, states, vote } = setUp(options);
  vote(false, 10_000);
  vote(true, 10_000);
  expect([sender.heard, states]).toEqual([[], ['discarding', 'playing']]);
});

test('a closed consensus asks no more', () => {
  const { sender, consensus, vote } = setUp();
  consensus.vote(voter, false);
  consensus.close();
  vote(true, 1000);
  vote(false, 10_000);
  expect(sender.heard).toEqual([]);
});
