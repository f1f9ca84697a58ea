import { expect, test } from 'vitest';
import { Refusal } from '../../src/base/refusal.ts';
import { leftovers, NOTHING } from '../support/leftovers.ts';
import { EFFORT, SEED } from '../support/properties.ts';
import { SimRoom } from '../support/sim-room.ts';
import { Dice } from './dice.ts';
import { OddEndpoint } from './endpoint.ts';

const CALLS = 8 * EFFORT;
const STEPS = 60;

/** Steady streams, disturbed now and then. Returns all that can be seen of the room from outside. */
function disturbedCall(mode: string, seed: number, shortcuts: boolean) {
  const dice = new Dice(seed);
  const { below, oneIn, pick } = dice;
  const room = new SimRoom({ mode, seed, shortcuts, storing: oneIn(3) ? 5 : undefined });
  const endpoints = new Set<OddEndpoint>();
  const sources = [];
  const seen = [];
  const join = () => {
    const endpoint = new OddEndpoint(room, `leg${seen.length}-${sources.length}`, dice, true);
    const { client } = endpoint;
    client.onRtp = client.onRtcp = ({ time, tos, bytes }) =>
      seen.push(`${time} ${client.id} ${tos} ${bytes.toString('hex')}`);
    if (oneIn(4)) client.uplink.set({ loss: 0.01, jitter: pick([0, 30]), delay: 30 });
    endpoints.add(endpoint);
    sources.push(endpoint.stream());
  };
  const disturbances = [
    (endpoint) => endpoints.delete(endpoint) && endpoint.client.leave(),
    (endpoint) => endpoint.renegotiate(),
    (endpoint) => endpoint.sendRtp(),
    ...Array(6).fill((endpoint) => endpoint.sendRtcp()),
    (endpoint) => sources.push(endpoint.stream()) > 4 && sources.shift().stop(),
    () =>
      Object.assign(pick(sources), pick([{ payloadType: 101 }, { payloadType: 0 }, { ecn: 2 }, { ecn: 0 }])),
    () => Object.assign(pick(sources), pick([{ sequence: below(65_536) }, { timestamp: below(2 ** 32) }])),
    () => Object.assign(pick(sources), { payload: Buffer.alloc(pick([0, 80, 160, 1900]), 9) }),
    ({ client }) => client.set({ mute: oneIn(4), subscribe: oneIn(6) ? [] : 'all' }),
    ({ client }) => client.set({ preferredLayer: { spatial: 0, temporal: pick([0, 3]) } }),
    ({ client }) => room.rooms.setRoutePaused('room', client.id, client.rtp.at(-1)?.ssrc ?? 0, oneIn(2)),
    ({ client }) => seen.push(JSON.stringify(client.stats()).replaceAll(/"shortcutPackets":\d+/g, '')),
  ];

  for (let step = 0; step < STEPS; step++) {
    try {
      if (endpoints.size < 3) join();
      else pick(disturbances)(pick([...endpoints]));
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
    }
    room.run(pick([0, 7, 100, 300, 700]));
  }
  for (const source of sources) source.stop();
  room.rooms.closeRoom('room');
  room.run(60_000);
  expect(leftovers(room)).toEqual(NOTHING);

  // A shortcut reports a voice up to one tick late, and only real sockets have a forwarding delay otherwise.
  const events = room.events.filter(({ type }) => type !== 'speaker.changed');
  const readings = room.meter
    .read()
    .filter(({ family }) => !/shortcut|speaker|forwarding_delay/.test(family.name));
  const metrics = readings.flatMap(({ family, series }) => series.map((each) => [family.name, each]));
  return {
    seen: [...seen, ...[...events, ...metrics].map((each) => JSON.stringify(each))],
    sent: room.metric('weir_ecn_packets_total', 'out'),
    bypassed: room.metric('weir_shortcut_packets_total', 'out'),
  };
}

test.each(['translator', 'sfu'])('in a %s room, shortcuts change no packet, time, event or count', (mode) => {
  let [sent, bypassed] = [0, 0];
  for (let seed = SEED; seed < SEED + CALLS; seed++) {
    const [plain, quick] = [false, true].map((shortcuts) => disturbedCall(mode, seed, shortcuts));
    const at = plain.seen.findIndex((line, index) => line !== quick.seen[index]);
    expect(quick.seen[at], `FUZZ_SEED=${seed}`).toBe(plain.seen[at]);
    expect([quick.seen.length, plain.bypassed]).toEqual([plain.seen.length, 0]);
    sent += quick.sent;
    bypassed += quick.bypassed;
  }
  expect(bypassed / sent).toBeGreaterThan(0.1);
});
