import { describe, expect, test } from 'vitest';
import { Refusal } from '../../src/base/refusal.ts';
import { leftovers, NOTHING } from '../support/leftovers.ts';
import { EFFORT, SEED } from '../support/properties.ts';
import { SimRoom } from '../support/sim-room.ts';
import { Dice } from './dice.ts';
import { OddEndpoint } from './endpoint.ts';

const CALLS = 3 * EFFORT;
const STEPS = 400;

/** The clients throw at any malformed packet and any reused SRTP index. Returns the RTP packets that Weir sent. */
function oddCall(mode: string, seed: number) {
  const dice = new Dice(seed);
  const { below, oneIn, pick } = dice;
  const storing = oneIn(3) ? 5 : undefined;
  const room = new SimRoom({ mode, seed, storing, settings: { maxSsrcsPerLeg: pick([4, 64]) } });
  const endpoints = new Set<OddEndpoint>();
  const everyone = new Set<OddEndpoint>();
  const control = [
    (endpoint) => endpoints.delete(endpoint) && endpoint.client.leave(),
    (endpoint) => endpoint.renegotiate(),
    ({ client }) => client.set({ mute: oneIn(3), subscribe: oneIn(4) ? [] : 'all' }),
    ({ client }) => client.set({ preferredLayer: { spatial: below(2), temporal: below(3) } }),
    ({ client }) => room.rooms.setRoutePaused('room', client.id, client.rtp.at(-1)?.ssrc ?? 0, oneIn(2)),
    ({ client }) => room.rooms.sendDtmf('room', client.id, '1#', 100),
    () => room.rooms.putRoom({ id: 'room', mode, options: { lastN: below(3), mixedSpeakers: 1 + below(3) } }),
    () => room.run(oneIn(12) ? 30_000 : 1000),
    () => {
      const behind = oneIn(2);
      for (let second = 0; second < 6; second++) room.rooms.noteLoad({ utilisation: Number(behind), behind });
    },
    ({ client }) =>
      JSON.stringify(client.stats(), (name, value) => {
        if (typeof value === 'number' && !Number.isFinite(value)) throw new Error(`${name} is ${value}`);
        return value;
      }),
  ];

  for (let step = 0; step < STEPS; step++) {
    const endpoint = pick([...endpoints]);
    try {
      if (endpoints.size < 3) endpoints.add(new OddEndpoint(room, `leg${step}`, dice));
      else if (oneIn(8)) pick(control)(endpoint);
      else if (oneIn(10)) endpoint.sendOther();
      else if (oneIn(3)) endpoint.sendRtcp();
      else endpoint.sendRtp();
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
    }
    for (const each of endpoints) everyone.add(each);
    room.run(pick([0, 1, 20, 20, 100]));
  }
  if (oneIn(2)) for (const { client } of endpoints) client.leave();
  room.rooms.closeRoom('room');
  for (const { client } of everyone) client.hangUp?.();
  room.run(60_000);
  for (let second = 0; second < 100; second++) room.rooms.noteLoad({ utilisation: 0, behind: false });
  expect(leftovers(room)).toEqual(NOTHING);
  return room.metric('weir_ecn_packets_total', 'out');
}

describe.each(['translator', 'sfu', 'mixer'])('%s', (mode) => {
  test('odd calls throw nothing, send nothing malformed, reuse no SRTP index and leave nothing behind', () => {
    const faults = [];
    let sent = 0;
    for (let seed = SEED; seed < SEED + CALLS; seed++) {
      try {
        sent += oddCall(mode, seed);
      } catch (error) {
        faults.push(`FUZZ_SEED=${seed}: ${error.actual ? JSON.stringify(error.actual) : error.stack}`);
      }
    }
    expect(faults).toEqual([]);
    expect(sent / CALLS).toBeGreaterThan(100);
  });
});
