import type { MediaKind } from '../../leg/description.ts';
import type { LegStats } from '../../room/stats.ts';
import type { WeirEvent } from '../events.ts';
import { SETTLE_TIME } from '../service/moves/leg-moves.ts';
import { ignoreGone } from '../service/records.ts';
import type { ServerMessage } from './protocol.ts';

/** The wait before m-lines are counted, in ms, so that a burst of new streams causes one renegotiation. */
const SETTLE = 20;

/**
 * Tells a client which stream fills each of its receiving m-lines (its slots), and how many slots it needs.
 * The number is a total, not an increment, so a message that crosses an offer cannot make the client add too
 * many.
 */
export class Slots {
  /** By mid, the kind of what fills each m-line that the client has been told of. */
  private readonly kinds = new Map<string, MediaKind | undefined>();
  /** By mid, the leg whose stream fills it. */
  private readonly sources = new Map<string, string>();
  /** By mid, the timer that reports a slot as empty unless its source, which is moving, comes back first. */
  private readonly held = new Map<string, NodeJS.Timeout>();
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly readStats: (leg: string) => Promise<LegStats>,
    private readonly isMoving: (leg: string) => boolean,
    private readonly guest: { id: string; send(message: ServerMessage): void; onError(error: unknown): void },
    private readonly audioLastN?: () => number | undefined,
  ) {}

  onEvent(event: WeirEvent): void {
    if (event.type === 'route.started') {
      for (const mid of this.held.keys()) {
        const isSame = this.sources.get(mid) === event.source.leg && this.kinds.get(mid) === event.kind;
        if (isSame && mid !== event.mid) this.set(mid, undefined);
      }
      this.set(event.mid, event.kind, { id: event.source.leg, mid: event.source.mid });
    } else if (event.type === 'route.ended') this.vacate(event.mid);
    else if (event.type === 'route.failed' && event.reason === 'no-free-section') this.recount();
  }

  /**
   * Sends the state of every slot to a client that has resumed. It skips a slot that a newer event has set
   * meanwhile.
   */
  async catchUp(mids: string[]): Promise<void> {
    const { routes } = await this.readStats(this.guest.id);
    for (const mid of mids) {
      const { kind, source } = routes.find((route) => route.mid === mid) ?? {};
      const stats = source && (await this.readStats(source.leg).catch(ignoreGone));
      const stream = stats?.streams.find(({ ssrc }) => ssrc === source?.ssrc);
      if (!this.kinds.has(mid))
        this.set(mid, source && kind, source && { id: source.leg, mid: stream?.mid ?? '' });
    }
    this.recount();
  }

  /** Forgets every slot, because the client has a new connection or none. */
  clear(): void {
    for (const timer of [this.timer, ...this.held.values()]) clearTimeout(timer);
    this.timer = undefined;
    for (const map of [this.kinds, this.sources, this.held]) map.clear();
  }

  /**
   * A moving leg's streams end and start again within moments, which the client should not see as a lost
   * track.
   */
  private vacate(mid: string): void {
    const source = this.sources.get(mid);
    if (source === undefined || !this.isMoving(source)) this.set(mid, undefined);
    else if (!this.held.has(mid))
      this.held.set(
        mid,
        setTimeout(() => this.set(mid, undefined), SETTLE_TIME),
      );
  }

  private set(mid: string, kind: MediaKind | undefined, source?: { id: string; mid: string }): void {
    clearTimeout(this.held.get(mid));
    this.held.delete(mid);
    this.kinds.set(mid, kind);
    if (source) this.sources.set(mid, source.id);
    else this.sources.delete(mid);
    this.guest.send({ type: 'slot', mid, source });
  }

  private recount(): void {
    const count = async (): Promise<void> => {
      this.timer = undefined;
      const { routes, unrouted } = await this.readStats(this.guest.id);
      const waiting = unrouted.filter(({ reason }) => reason === 'no-free-section').map(({ kind }) => kind);
      const wanted = { audio: 0, video: 0 };
      // A route that started after the statistics were read is counted in `waiting`, and so not here.
      const filled = [...new Set(routes.map(({ mid }) => mid))].map((mid) => this.kinds.get(mid));
      for (const kind of [...filled, ...waiting]) if (kind) wanted[kind]++;
      wanted.audio = Math.min(wanted.audio, this.audioLastN?.() ?? wanted.audio);
      this.guest.send({ type: 'slots', ...wanted });
    };
    this.timer ??= setTimeout(
      () =>
        count()
          .catch(ignoreGone)
          .catch((error) => this.guest.onError(error)),
      SETTLE,
    );
  }
}
