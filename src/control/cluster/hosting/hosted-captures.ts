import type { MediaWorker } from '../../../plane/media-worker.ts';
import type { HostArguments, HostResult } from '../../../plane/messages.ts';
import { WorkerDown } from '../../../plane/thread.ts';
import type { Incoming } from '../rpc/protocol.ts';

/**
 * The packet captures that this node runs for other nodes. They are tracked apart from relays, because a
 * capture can still be read after its leg and relay have closed.
 */
export class HostedCaptures {
  private readonly byId = new Map<string, { primary: Incoming; worker: MediaWorker }>();

  async start(primary: Incoming, worker: MediaWorker, args: HostArguments<'startCapture'>): Promise<void> {
    const [, , id] = args;
    this.byId.set(id, { primary, worker });
    await worker.call('startCapture', ...args).catch((error: unknown) => {
      this.byId.delete(id);
      throw error;
    });
  }

  read(id: string): Promise<HostResult<'readCapture'>> {
    return this.byId.get(id)?.worker.call('readCapture', id) ?? Promise.reject(new WorkerDown());
  }

  discard(id: string): void {
    // If the worker is down, the capture is already gone.
    this.byId
      .get(id)
      ?.worker.call('discardCapture', id)
      .catch(() => {});
    this.byId.delete(id);
  }

  discardAll(primary: Incoming): void {
    for (const [id, capture] of this.byId) if (capture.primary === primary) this.discard(id);
  }
}
