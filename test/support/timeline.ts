import { DrivenTimeline } from '../../src/base/timeline.ts';

/** A timeline that a test moves by hand. */
export class TestTimeline extends DrivenTimeline {
  /** Moves to `now` in one step, and fires what is then due. */
  advance(now) {
    this.follow({ now });
    while (this.isDue(0)) this.fireNext();
  }
}
