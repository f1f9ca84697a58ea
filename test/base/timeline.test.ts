import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { forAll, list, uint } from '../support/properties.ts';
import { TestTimeline } from '../support/timeline.ts';

describe('Timeline', () => {
  it('fires what a sorted list would, under any mix of arming, moving and cancelling', () => {
    const step = fc.tuple(fc.constantFrom('arm', 'arm', 'arm', 'arm', 'cancel', 'advance'), uint(5), uint(8));
    const check = (steps) => {
      const timeline = new TestTimeline(0);
      const model = new Map();
      const fired = [];
      const timers = Array.from({ length: 32 }, (_, id) => timeline.timer(() => fired.push(id)));
      for (const [action, id, time] of [...steps, ['advance', 0, 1e6]]) {
        if (action === 'arm') {
          // The fraction keeps deadlines distinct, since the order of ties is not promised.
          timers[id].after(time + id / 32);
          model.set(id, timeline.now + time + id / 32);
        } else if (action === 'cancel') {
          timers[id].cancel();
          model.delete(id);
        } else {
          timeline.advance(timeline.now + (time >> 3));
          const due = [...model]
            .filter(([, deadline]) => deadline <= timeline.now)
            .sort((a, b) => a[1] - b[1]);
          expect(fired.splice(0)).toEqual(due.map(([each]) => each));
          for (const [each] of due) model.delete(each);
        }
        expect([timeline.next, timers[id].armed]).toEqual([Math.min(...model.values()), model.has(id)]);
      }
    };
    forAll(list(step, 0, 120), check, 200);
  }, 60_000);

  it('lets a callback rearm itself and cancel a timer that is also due', () => {
    const timeline = new TestTimeline(0);
    const fired = [];
    const victim = timeline.timer(() => fired.push('victim'));
    const periodic = timeline.timer(() => {
      fired.push(timeline.now);
      victim.cancel();
      periodic.after(10);
    });
    periodic.at(10);
    victim.at(11);
    timeline.advance(35);
    expect([fired, timeline.next]).toEqual([[35], 45]);
  });

  it('does not go back when the clock does', () => {
    const timeline = new TestTimeline(100);
    timeline.advance(50);
    expect(timeline.now).toBe(100);
  });
});
