import fc from 'fast-check';
import { expect, test } from 'vitest';
import { joinReceiver, joinSender } from '../support/pause-clients.ts';
import { SimRoom } from '../support/sim-room.ts';

const leg = fc.record({ dialect: fc.constantFrom('rfc7728', 'draft', 'tmmbr'), nowait: fc.boolean() });
const step = fc.record({
  action: fc.constantFrom(
    ...['join', 'join', 'want', 'want', 'want', 'loss', 'loss'],
    ...['sayBye', 'fallSilent', 'remove', 'mute', 'local'],
  ),
  leg,
  index: fc.nat(2),
  on: fc.boolean(),
  loss: fc.constantFrom(0, 0.3, 0.7, 1),
  wait: fc.constantFrom(0, 5, 25, 100, 1200, 8000),
});
const scenario = fc.record({
  seed: fc.nat(),
  upstream: leg,
  model: fc.record({ holdOff: fc.constantFrom(0, 1000), pauseId: fc.constantFrom(0, 65_535) }),
  steps: fc.array(step, { maxLength: 25, size: 'max' }),
});

function play({ seed, upstream, model, steps }) {
  const room = new SimRoom({ seed });
  const present = [];
  let rtcpLoss = 0;
  const drop = ({ bytes }) => bytes[1] >= 192 && room.network.random() < rtcpLoss;
  const impair = ({ client }) => {
    for (const path of [client.uplink, client.downlink]) path.set({ drop, reorder: 0.1, duplicate: 0.02 });
  };
  const sender = joinSender(room, 's', { ...upstream, model, interval: 100 });
  room.run(200);
  impair(sender);
  for (const [number, { action, leg, index, on, loss, wait }] of steps.entries()) {
    const at = index % present.length;
    if (action === 'join') {
      // Its first report arrives: a leg that has never sent RTCP cannot time out.
      present.push(joinReceiver(room, `r${number}`, { ...leg, ssrc: 100 + number }));
      impair(present.at(-1));
    } else if (action === 'loss') rtcpLoss = loss;
    else if (action === 'mute') sender.client.set({ mute: on });
    else if (action === 'local') sender.setLocalPause(on);
    else if (action === 'want') present[at]?.want(on);
    else if (present[at]) depart(present.splice(at, 1)[0], action);
    room.run(wait);
  }
  sender.client.set({ mute: false });
  sender.setLocalPause(false);
  rtcpLoss = 0;
  // Long enough for those who left unheard to time out.
  room.run(60_000);
  return { room, sender, present };
}

function depart(receiver, how) {
  if (how !== 'remove') return receiver[how]();
  receiver.fallSilent();
  receiver.client.leave();
}

test('in a room, whatever is asked and lost, a stream ends up playing exactly if someone wants it', () => {
  const property = fc.property(scenario, (events) => {
    const { room, sender, present } = play(events);
    sender.heard = [];
    for (const { client } of present) client.clear();
    room.run(10_000);
    const playing = present.some(({ wants }) => wants);
    expect([sender.playing, sender.heard]).toEqual([playing, []]);
    for (const { wants, client } of present) expect(client.rtp.length > 0).toBe(wants);
    expect(room.metric('weir_paused_streams')).toBe(playing ? 0 : 1);
  });
  fc.assert(property, { seed: 7728, numRuns: 160, endOnFailure: true });
}, 120_000);
