import type { Checkpoint } from '../base/checkpoint.ts';
import type { Report } from './messages.ts';

/**
 * Takes snapshots of legs' checkpoints outside the packet path, posts them to the main thread, and confirms
 * each once it is stored.
 */
export class Checkpoints {
  private readonly waiting: { room: string; leg: string; checkpoint: Checkpoint }[] = [];
  private readonly unconfirmed = new Map<number, () => void>();
  private nextId = 0;

  constructor(private readonly report: (report: Report) => void) {}

  due(room: string, leg: string, checkpoint: Checkpoint): void {
    if (this.waiting.push({ room, leg, checkpoint }) === 1) setImmediate(() => this.take());
  }

  /** Reports a snapshot of every checkpoint that is due. */
  take(): void {
    for (const { room, leg, checkpoint } of this.waiting.splice(0)) {
      const id = this.nextId++;
      const { state, urgent, confirm } = checkpoint.take();
      this.unconfirmed.set(id, confirm);
      this.report({ type: 'checkpoint', id, checkpoint: { room, leg, state, urgent } });
    }
  }

  settle(id: number, confirmed: boolean): void {
    if (confirmed) this.unconfirmed.get(id)?.();
    this.unconfirmed.delete(id);
  }
}
