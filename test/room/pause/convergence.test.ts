import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Rig } from './rig.ts';

const leg = fc.record({ dialect: fc.constantFrom('rfc7728', 'draft', 'tmmbr'), nowait: fc.boolean() });
const step = fc.record({
  action: fc.constantFrom('join', 'leave', 'want', 'want', 'want', 'api', 'loss', 'local', 'refuse'),
  leg,
  index: fc.nat(2),
  on: fc.boolean(),
  loss: fc.constantFrom(0, 0.3, 0.7, 1),
  wait: fc.constantFrom(0, 3, 15, 60, 250, 1200, 20_000),
});
const scenario = fc.record({
  seed: fc.nat(),
  jitter: fc.constantFrom(0, 30, 300),
  upstream: leg,
  sender: fc.record({
    holdOff: fc.constantFrom(0, 40, 2000),
    pauseId: fc.constantFrom(0, 3, 40_000, 65_535),
  }),
  steps: fc.array(step, { maxLength: 40, size: 'max' }),
});

function play({ seed, jitter, upstream, sender: senderOptions, steps }) {
  const rig = Object.assign(new Rig(seed), { jitter });
  const source = rig.source({ ...upstream, sender: senderOptions });
  const { sender } = source;
  for (const { action, leg, index, on, loss, wait } of steps) {
    const route = [...source.routes][index % source.routes.size];
    if (action === 'join') rig.route(source, leg);
    else if (action === 'loss') rig.loss = loss;
    else if (action === 'local') sender.setLocalPause(on);
    else if (action === 'refuse') sender.refusesToPause = on;
    else if (action === 'leave') route?.remove();
    else route?.receiver.want(on);
    if (action === 'api') route?.gate.request(!on);
    rig.run(wait);
  }
  // The sender relents while messages may still be lost; only then does the network heal.
  sender.setLocalPause(false);
  sender.refusesToPause = false;
  rig.loss = 0;
  rig.run(20_000);
  return { rig, source };
}

test('whatever is asked and lost, a stream ends up playing exactly if someone wants it, and stays so', () => {
  const property = fc.property(scenario, (events) => {
    const { rig, source } = play(events);
    const receivers = [...source.routes].map(({ receiver }) => receiver);
    const wanted = receivers.some(({ wants }) => wants);
    source.sender.heard = [];
    rig.run(10_000);
    expect(source.sender.playing).toBe(wanted);
    expect(source.consensus.state).toMatch(wanted ? /^playing$/ : /paused$/);
    expect(source.sender.heard).toEqual([]);
    for (const { wants, lastRtpAt } of receivers) expect(rig.timeline.now - lastRtpAt < 1000).toBe(wants);
  });
  fc.assert(property, { seed: 7728, numRuns: 1000 });
}, 120_000);
