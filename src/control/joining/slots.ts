import type { MediaKind } from '../../leg/description.ts';
import type { LegStats } from '../../room/stats.ts';
import type { WeirEvent } from '../events.ts';
import { ignoreGone } from '../service/records.ts';
import type { ServerMessage } from './protocol.ts';

/** Gathers a burst of new streams into one renegotiation, in ms. */
const SETTLE = 20;

/**
 * Tells a client what fills its receiving m-lines, and how many it needs. That is a total, not an
 * increment, so however messages and offers cross, it never has more than the room once filled.
 */
export class Slots {
  private readonly filled = new Map<string, MediaKind>();
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly readStats: () => Promise<LegStats>,
    private readonly tell: (message: ServerMessage) => void,
    private readonly onError: (error: unknown) => void,
  ) {}

  onEvent(event: WeirEvent): void {
    if (event.type === 'route.started') {
      this.filled.set(event.mid, event.kind);
      this.tell({ type: 'slot', mid: event.mid, source: { id: event.source.leg, mid: event.source.mid } });
    } else if (event.type === 'route.ended') {
      this.filled.delete(event.mid);
      this.tell({ type: 'slot', mid: event.mid });
    } else if (event.type === 'route.failed' && event.reason === 'no-free-section') {
      this.timer ??= setTimeout(() => this.count().catch(ignoreGone).catch(this.onError), SETTLE);
    }
  }

  close(): void {
    clearTimeout(this.timer);
  }

  private async count(): Promise<void> {
    this.timer = undefined;
    const { unrouted } = await this.readStats();
    const waiting = unrouted.filter(({ reason }) => reason === 'no-free-section').map(({ kind }) => kind);
    const wanted = { audio: 0, video: 0 };
    for (const kind of [...this.filled.values(), ...waiting]) wanted[kind]++;
    this.tell({ type: 'slots', ...wanted });
  }
}
