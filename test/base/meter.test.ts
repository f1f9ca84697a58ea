import { describe, expect, it } from 'vitest';
import { Drops, dropReasons } from '../../src/base/drops.ts';
import { counter, histogram, Meter } from '../../src/base/meter.ts';

const seriesOf = (meter, name) => meter.read().find(({ family }) => family.name === name).series;
const valuesOf = (meter, name) =>
  Object.fromEntries(seriesOf(meter, name).map(({ labels, value }) => [labels.join(), value]));

describe('Meter', () => {
  const packets = counter('weir_test_packets_total', 'Packets.', {
    direction: ['in', 'out'],
    kind: ['audio', 'video'],
  });

  it('reports every declared series, and no undeclared one', () => {
    const meter = new Meter();
    meter.series(packets, 'out', 'audio').value += 2;
    meter.count(packets, 'out', 'audio');
    meter.count(packets, 'out', 'a label from a peer');
    expect(valuesOf(meter, packets.name)).toEqual({
      'in,audio': 0,
      'in,video': 0,
      'out,audio': 3,
      'out,video': 0,
    });
  });

  it('shares no values between meters', () => {
    new Meter().count(packets, 'in', 'video');
    expect(valuesOf(new Meter(), packets.name)['in,video']).toBe(0);
  });

  it('puts a sample that equals a bound in that bucket, and keeps the overflow', () => {
    const delay = histogram('weir_test_delay_seconds', 'Delay.', [1, 5]);
    const meter = new Meter();
    for (const sample of [0, 1, 5, 6]) meter.series(delay).observe(sample);
    expect(structuredClone(seriesOf(meter, delay.name))).toEqual([
      { labels: [], value: 12, counts: [2, 1, 1] },
    ]);
  });
});

describe('Drops', () => {
  it("keeps each owner's count beside the total, with the reasons of every layer", () => {
    const { late } = dropReasons('late');
    dropReasons('unused');
    const meter = new Meter();
    const [first, second] = [new Drops(meter), new Drops(meter)];
    first.count(late);
    second.count(late, 4);
    expect([first.toJSON(), second.toJSON()]).toEqual([{ late: 1 }, { late: 4 }]);
    expect(valuesOf(meter, 'weir_dropped_packets_total')).toEqual({ late: 5, unused: 0 });
  });
});
