import { setTimeout } from 'node:timers/promises';
import type { Network } from '../../transport/udp/network.ts';
import type { Scene } from './scene.ts';
import { Stage, type StageSetup } from './stage.ts';

/** In ms. A worker that is given stored rooms this soon spends nothing. */
const START_DELAY = 200;
/** For how many ms a request from the main thread may have to wait. */
const SLICE = 5;
/** V8 notes what a call's first packets do only in code that has run before. */
const ROUNDS = 2;

/**
 * V8 compiles code only once it has run many times, so a new worker's first calls would cost a third
 * more, and be held up by the compiler. A worker that has no rooms yet therefore rehearses calls in memory.
 */
export class WarmUp {
  /** Kept for good: V8 discards compiled code along with the last object of a shape that it expects. */
  readonly stages: Stage[] = [];
  private stopped = false;

  constructor(
    private readonly setup: StageSetup,
    private readonly network: Network,
    private readonly onError: (error: unknown) => void,
  ) {}

  /** Resolves when the script is played out, or soon after `stop`. */
  async rehearse(script: readonly Scene[]): Promise<void> {
    if (script.length === 0) return;
    await setTimeout(START_DELAY, undefined, { ref: false });
    for (let round = 0; round < ROUNDS; round++) {
      for (const scene of script) if (!this.stopped) await this.perform(scene);
    }
  }

  stop(): void {
    this.stopped = true;
  }

  /** On the worker's own network, or V8 would compile the code that it shares with the stage for the stage alone. */
  private pause(): Promise<void> {
    const { network } = this;
    return new Promise((resolve) => {
      network.run(() => {
        // Two, as it takes a second to have the clock read between them.
        for (const fire of [() => {}, resolve]) network.timeline.timer(fire).after(0);
      });
    });
  }

  private async perform(scene: Scene): Promise<void> {
    const stage = new Stage(scene, this.setup, this.onError);
    this.stages.push(stage);
    for (let since = performance.now(); !this.stopped && stage.play(); ) {
      if (performance.now() - since < SLICE) continue;
      await this.pause();
      since = performance.now();
    }
  }
}
