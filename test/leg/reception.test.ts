import { describe, expect, it } from 'vitest';
import { Reception } from '../../src/leg/receive/reception.ts';
import { rtp, viewRtp } from '../support/packets.ts';

/** Each packet is `[sequence, timestamp, arrival, clockRate, ecn]`. */
function receive(packets) {
  let reception: Reception | undefined;
  const arrivals = packets.map(
    ([sequence, timestamp = sequence * 160, arrival = 0, clockRate = 8000, ecn = 0]) => {
      const packet = viewRtp(rtp({ sequence, timestamp }), { arrival, ecn });
      reception ??= new Reception(packet);
      return reception.accept(packet, clockRate, true);
    },
  );
  return { reception, arrivals };
}

describe('Reception', () => {
  it('counts loss, lateness and duplicates across a wrap', () => {
    const { reception, arrivals } = receive([[65_534], [1], [65_535], [1], [4]]);
    expect(arrivals).toEqual(['fresh', 'fresh', 'late', 'duplicate', 'fresh']);
    expect(reception).toMatchObject({ highest: 65_540, expected: 7, received: 5, lost: 2, duplicates: 1 });
    expect(reception.ecnCounters()).toMatchObject({ notEct: 5, lost: 3, duplicates: 1 });
  });

  it('is not thrown by one stray, and takes two in a row for a restart with no loss', () => {
    const { reception, arrivals } = receive([[10], [20_000], [11], [40_000], [40_001], [40_002]]);
    expect(arrivals).toEqual(['fresh', 'stray', 'fresh', 'stray', 'restart', 'fresh']);
    expect(reception).toMatchObject({ highest: 40_002, lost: 0 });
  });

  it('does not take a burst of old retransmissions for a restart, but does a sender that went back', () => {
    const late = (count, spacing) =>
      Array.from({ length: count }, (_, n) => [600 + n, undefined, n * spacing]);
    expect(receive([[900], ...late(50, 1)]).arrivals).not.toContain('restart');
    expect(receive([[900], ...late(50, 20)]).arrivals.indexOf('restart')).toBe(11);
  });

  it('follows the jitter filter of RFC 3550', () => {
    const { reception } = receive([
      [0, 0, 0],
      [1, 160, 36],
      [2, 320, 40],
    ]);
    expect(reception.jitter).toBeCloseTo(1 + 15 / 16, 10);
  });

  it('sees no jitter in a change of clock rate', () => {
    const rates = [8000, 8000, 16_000, 16_000, 16_000, 8000, 8000];
    const timestamps = [0, 160, 320, 640, 960, 1280, 1440];
    const { reception } = receive(rates.map((rate, n) => [n, timestamps[n], 100 + 20 * n, rate]));
    expect(reception.jitter).toBe(0);
  });

  it('gives the ECN counters as they stood at an earlier packet', () => {
    const { reception } = receive([
      [0, 0, 0, 8000, 2],
      [1, 0, 0, 8000, 3],
      [3, 0, 0, 8000, 3],
    ]);
    expect(reception.ecnCounters(1)).toEqual({ ect0: 1, ect1: 0, ce: 1, notEct: 0, lost: 0, duplicates: 0 });
  });
});
