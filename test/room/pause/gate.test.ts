import { describe, expect, test } from 'vitest';
import { PauseGate } from '../../../src/room/pause/gate.ts';
import { pauseMessage, pausePacket, tmmbrPacket } from '../../support/pause-endpoints.ts';
import { Rig, STREAM } from './rig.ts';

const LEG = 0xa0;

function setUp({ dialect = 'rfc7728', ...options } = {}) {
  const rig = new Rig();
  const sent = [];
  const sendFeedback = ([packet]) => sent.push(pauseMessage(dialect, packet));
  const leg = rig.leg({ dialect, sendFeedback, ...options }, (message) => gate.receive(message));
  const gate = new PauseGate(leg.peer, { ...leg, ssrc: STREAM, lastSequence: 70_000, onGateChange() {} });
  return {
    ...{ ...leg, rig, gate, sent },
    ask: (type, id, from = LEG) => leg.deliver(pausePacket(dialect, from, type, STREAM, id)),
    limit: (bitrate) => leg.deliver(tmmbrPacket(LEG, STREAM, bitrate))[0],
    said: () => sent.splice(0).map(({ type, text }) => `${type} ${text}`),
  };
}

describe('RFC 7728', () => {
  test('PAUSED names the last packet, and is repeated twice and for a newcomer', () => {
    const { rig, gate, ask, sent, said } = setUp();
    ask('PAUSE', 0);
    expect(sent).toMatchObject([{ type: 'PAUSED', target: STREAM, id: 0, lastSequence: 70_000 }]);
    expect(gate).toMatchObject({ open: false, wanted: false, state: 'paused' });
    rig.run(60_000);
    expect(said()).toHaveLength(3);
    gate.memberJoined();
    ask('RESUME', 0);
    rig.run(60_000);
    expect([said(), gate.open]).toEqual([['PAUSED 0'], true]);
  });

  test.each([
    [{ nowait: false, roundTrip: 100, ditherMax: 50 }, 250],
    [{ nowait: false, roundTrip: undefined }, 1000],
    [{ nowait: true, endpoints: 2, roundTrip: 100 }, 200],
  ])('with %o media goes on for a hold-off of %i ms, which a second PAUSE does not extend', (options, ms) => {
    const { rig, gate, ask } = setUp(options);
    ask('PAUSE', 0);
    rig.run(ms - 1);
    ask('PAUSE', 0);
    expect(gate).toMatchObject({ open: true, wanted: true, state: 'pausing' });
    rig.run(1);
    expect(gate.state).toBe('paused');
  });

  test('an objection during the hold-off aborts the pause and uses up its PauseID', () => {
    const { rig, gate, ask, said } = setUp({ nowait: false });
    ask('PAUSE', 0);
    ask('RESUME', 0, LEG + 1);
    rig.run(5000);
    ask('PAUSE', 0);
    expect([gate.state, said()]).toEqual(['playing', ['REFUSED 1']]);
  });

  test('a late RESUME is ignored, and other wrong PauseIDs share one REFUSED per interval', () => {
    const { rig, gate, ask, said } = setUp();
    for (const id of [0, 65535, 32768]) ask('RESUME', id);
    expect(said()).toEqual([]);
    for (const id of [1, 2, 32767]) ask('RESUME', id);
    expect(said()).toEqual(['REFUSED 0']);
    rig.run(5000);
    expect(said()).toEqual(['REFUSED 0']);
    ask('PAUSE', 0);
    ask('RESUME', 65535);
    expect([said(), gate.open]).toEqual([['PAUSED 0', 'REFUSED 0'], false]);
  });

  test('the PauseID wraps', () => {
    const { gate, ask, said } = setUp();
    for (let round = 0; round < 65536; round++) for (const paused of [true, false]) gate.request(paused);
    expect(said().at(-1)).toBe('PAUSED 65535');
    ask('PAUSE', 0);
    expect(gate.open).toBe(false);
  });

  test('only the departure of the receiver that paused a route resumes it', () => {
    const { gate, ask } = setUp();
    ask('PAUSE', 0);
    gate.memberLeft(LEG + 1);
    expect(gate.open).toBe(false);
    gate.memberLeft(LEG);
    expect(gate.open).toBe(true);
  });

  test('a local pause refuses RESUME, and ends in playing whatever was asked', () => {
    const { gate, ask, said } = setUp();
    gate.setLocalPause(true);
    ask('RESUME', 0);
    expect([said(), gate.open, gate.wanted]).toEqual([['PAUSED 0', 'REFUSED 0'], false, true]);
    gate.setLocalPause(false);
    ask('PAUSE', 1);
    gate.setLocalPause(true);
    expect([said(), gate.wanted]).toEqual([['PAUSED 1'], false]);
    gate.setLocalPause(false);
    expect(gate.state).toBe('playing');
  });

  test.each([
    [2, false, true],
    [3, true, true],
    [4, false, false],
    [5, true, true],
    [6, false, true],
    [7, false, false],
    [8, false, true],
  ])('config=%i: obeys PAUSE: %s; says PAUSED: %s', (config, obeys, says) => {
    const { gate, ask, said, peer } = setUp({ config });
    ask('PAUSE', 0);
    expect(gate.open).toBe(!obeys);
    expect(peer.drops.toJSON()).toEqual(obeys ? {} : { 'pause-not-negotiated': 1 });
    gate.setLocalPause(true);
    expect(said()).toEqual(says ? ['PAUSED 0'] : []);
  });

  test('a route does not stay paused by a leg that can no longer resume it', () => {
    const { gate, ask, format } = setUp();
    ask('PAUSE', 0);
    format.pause = undefined;
    gate.refresh();
    expect(gate.open).toBe(true);
  });
});

describe('TMMBR', () => {
  test('zero pauses at once, more resumes, and limits above zero are left to the caller', () => {
    const { gate, limit, said } = setUp({ dialect: 'tmmbr' });
    expect(limit(300_000)).toBe(false);
    expect([limit(0), limit(0), gate.open]).toEqual([true, true, false]);
    expect([limit(200_000), gate.open]).toEqual([false, true]);
    expect(said()).toEqual(['TMMBN 0', 'TMMBN 0', 'TMMBN 200000']);
  });

  test("a local pause is the stream's own limit, and does not lift the leg's", () => {
    const { gate, limit, sent } = setUp({ dialect: 'tmmbr' });
    gate.setLocalPause(true);
    limit(200_000);
    limit(0);
    gate.setLocalPause(false);
    expect(sent.map(({ target, bitrate }) => [target, bitrate])).toEqual([
      [STREAM, 0],
      [STREAM, 0],
      [LEG, 0],
    ]);
    expect(gate.state).toBe('paused');
  });

  test.each([{ dialect: 'rfc7728' }, { dialect: 'none' }, { dialect: 'tmmbr', endpoints: 2 }])(
    'with %o zero neither pauses nor is passed on',
    (options) => {
      const { gate, limit, peer } = setUp(options);
      expect([limit(0), gate.open, peer.drops.toJSON()]).toEqual([true, true, { 'pause-not-negotiated': 1 }]);
    },
  );

  test('a second endpoint, which cannot object, ends the pause', () => {
    const { gate, limit, peer } = setUp({ dialect: 'tmmbr' });
    limit(0);
    peer.endpoints = 2;
    gate.memberJoined();
    expect(gate.open).toBe(true);
  });
});

describe('TMMBR, where RTCP ends at Weir', () => {
  function bounded(options) {
    const sent = [];
    const sendFeedback = ([{ entries }]) =>
      sent.push(entries.map(({ ssrc, bitrate }) => `${ssrc}:${bitrate}`));
    const leg = setUp({ dialect: 'tmmbr', sendFeedback, ...options });
    const limit = (ssrc, bitrate, overhead = 40) =>
      leg.deliver({ type: 'tmmbr', ssrc, entries: [{ ssrc: STREAM, bitrate, overhead }] });
    return { ...leg, sent, limit, tmmbrLimits: leg.gate.terminateTmmbr(() => {}) };
  }

  test('every request is answered with the limits that bind, as in RFC 5104 §3.5.4.2', () => {
    const { gate, limit, sent, tmmbrLimits } = bounded({ endpoints: 3 });
    limit(1, 35_000, 40);
    limit(2, 40_000, 60);
    limit(3, 50_000, 40);
    expect([tmmbrLimits.payloadRate(20), tmmbrLimits.payloadRate(50)]).toEqual([28_600, 16_000]);
    gate.memberLeft(3);
    gate.memberLeft(1);
    limit(3, 0, 60);
    const both = ['1:35000', '2:40000'];
    expect([sent, gate.open]).toEqual([[['1:35000'], both, both, ['2:40000'], ['3:0']], true]);
  });

  test('each raise waits two round trips, however soon the next one follows', () => {
    const { rig, limit, tmmbrLimits } = bounded({ roundTrip: 125 });
    const inForce = [100, 200, 300, 400, 500, 50].map((bitrate) => {
      limit(1, bitrate);
      rig.run(100);
      return tmmbrLimits.bitrate;
    });
    expect(inForce).toEqual([100, 100, 100, 200, 300, 50]);
  });

  test('a limit set during a local pause is stated when that ends', () => {
    const { gate, limit, sent } = bounded();
    gate.setLocalPause(true);
    limit(1, 200_000);
    gate.setLocalPause(false);
    expect(sent).toEqual([[`${STREAM}:0`], [`${STREAM}:0`], ['1:200000']]);
  });

  test('a flood is cut short, and leaves no timer behind a closed gate', () => {
    const { rig, gate, limit, sent, peer } = bounded();
    for (let bitrate = 1; bitrate <= 100; bitrate++) limit(1, bitrate);
    gate.close();
    expect([sent.length, peer.drops.toJSON()]).toEqual([20, { 'pause-rate-limit': 80 }]);
    expect(rig.timeline.next).toBe(Number.POSITIVE_INFINITY);
  });
});

test("the draft's PAUSE does not undo the RESUME that overtook it", () => {
  const { gate, ask, said } = setUp({ dialect: 'draft' });
  ask('RESUME', 0);
  ask('PAUSE', 65535);
  expect([said(), gate.open]).toEqual([['RACK 0', 'REFUSE 65535'], true]);
});

test.each(['rfc7728', 'draft', 'tmmbr', 'none'])(
  'a pause by API outlasts a mute and a BYE (%s)',
  (dialect) => {
    const { gate } = setUp({ dialect });
    gate.request(true);
    gate.setLocalPause(true);
    gate.setLocalPause(false);
    gate.memberLeft(LEG);
    expect(gate).toMatchObject({ open: false, wanted: false, state: 'paused' });
    gate.request(false);
    expect(gate).toMatchObject({ open: true, wanted: true, state: 'playing' });
  },
);

test('floods and malformed requests are counted drops', () => {
  const { rig, ask, said, peer, deliver } = setUp({ dialect: 'draft' });
  for (let serial = 0; serial < 100; serial++) ask('RESUME', serial);
  deliver({ type: 'pause-resume', ssrc: LEG, fci: Buffer.alloc(4) });
  expect(said()).toHaveLength(20);
  expect(peer.drops.toJSON()).toEqual({ 'pause-rate-limit': 80, 'malformed-pause': 1 });
  const { series } = rig.meter.read().find(({ family }) => family.name === 'weir_pause_messages_total');
  expect(series.filter(({ value }) => value > 0)).toMatchObject([
    { labels: ['resume', 'in'], value: 100 },
    { labels: ['rack', 'out'], value: 20 },
  ]);
});

test('a closed gate leaves no timer behind', () => {
  const { rig, gate, ask } = setUp();
  for (const id of [0, 1, 2]) ask('PAUSE', id);
  gate.close();
  ask('PAUSE', 0);
  expect(rig.timeline.next).toBe(Number.POSITIVE_INFINITY);
});
