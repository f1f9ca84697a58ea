import type { ClientMessage } from '../api.ts';
import type { Channel } from './channel.ts';
import type { Media } from './media.ts';

/** How long the new connection may take to open, in ms. */
const CONNECT_TIMEOUT = 10_000;
/**
 * How long Weir may take to cut the channels over, in ms. It must first pass on all that was sent, at the pace
 * of the slowest reader, and another try would only begin that again.
 */
const CUTOVER_TIMEOUT = 120_000;
/** How long the old connection may bring none of the messages that it still owes, in ms. */
const STALL_TIMEOUT = 5000;
/** A browser is busy with a connection that has just opened, and a switch in that time has longer gaps. In ms. */
const WARM_UP = 250;
const POLL_INTERVAL = 10;

/**
 * A second peer connection, to the server that the call is moving to. It connects while the first still
 * carries the call. Then Weir cuts the data channels over, the first connection brings its last messages, and
 * Weir is asked to switch the media.
 */
export class Move {
  /** Whether Weir has been asked to switch. From then on, only Weir can end the move. */
  ready = false;
  hasOffered = false;
  private readonly channels: readonly Channel[];
  /** How many messages Weir has sent on each channel of the old connection, once it has stopped. */
  private delivered: readonly number[] | undefined;
  private hasEnded = false;

  constructor(
    readonly serial: number,
    readonly media: Media,
    channels: Iterable<Channel>,
    private readonly send: (message: ClientMessage) => void,
    /** Whether the application has given the old connection a transform that the new one lacks. */
    private readonly losesTransforms: () => boolean,
  ) {
    this.channels = [...channels];
    for (const channel of this.channels) channel.prepareMove(media.connection);
  }

  /** Resolves with false if the move has stalled or would lose a transform, and should be tried again. */
  async run(): Promise<boolean> {
    const { serial, media, channels } = this;
    const isOpen = (): boolean =>
      media.connection.connectionState === 'connected' && channels.every((each) => each.isReadyToMove);
    if (!(await this.until(isOpen, CONNECT_TIMEOUT))) return this.hasEnded;
    await sleep(WARM_UP);
    if (!this.mayGoOn || !(await this.cutOver())) return this.hasEnded;
    this.ready = true;
    this.send({ type: 'move-ready', serial, publications: media.publisher?.describe() });
    return true;
  }

  async offer(): Promise<void> {
    this.hasOffered = true;
    await this.media.makeOffer();
    this.send({ type: 'move-offer', serial: this.serial, sdp: this.media.offer });
  }

  /** An answer that does not fit was for an earlier try. This one then stalls, and is tried again. */
  takeAnswer(sdp: string): Promise<void> {
    return this.media.takeAnswer(sdp).catch(() => {});
  }

  onChannelsCut(delivered: readonly number[]): void {
    this.delivered = delivered;
  }

  /** Hands the data channels to the new connection. */
  finish(): void {
    this.hasEnded = true;
    for (const channel of this.channels) channel.finishMove();
  }

  abandon(): void {
    this.hasEnded = true;
    this.send({ type: 'move-abandon' });
    for (const channel of this.channels) channel.endMove();
    this.media.connection.close();
  }

  private get mayGoOn(): boolean {
    return !this.hasEnded && !this.losesTransforms();
  }

  private async cutOver(): Promise<boolean> {
    const cut = this.channels.flatMap((channel) => channel.beginCutover() ?? []);
    if (cut.length === 0) return true;
    // An earlier try's reply may have come after this one began.
    this.delivered = undefined;
    this.send({ type: 'move-channels', serial: this.serial, channels: cut.map(({ moved }) => moved) });
    const hasBroken = (): boolean =>
      this.media.connection.connectionState === 'failed' || !cut.every(({ isOpen }) => isOpen());
    await this.until(() => this.delivered !== undefined || hasBroken(), CUTOVER_TIMEOUT);
    if (!this.mayGoOn || !this.delivered) return false;
    const countOwed = (): number =>
      cut.reduce((sum, { owed }, index) => sum + owed(this.delivered?.[index] ?? 0), 0);
    for (let owed = countOwed(); owed > 0; owed = countOwed())
      if (!(await this.until(() => countOwed() < owed, STALL_TIMEOUT))) return false;
    return true;
  }

  /** Resolves with false if the time runs out, or the move cannot go on, before `isMet`. */
  private async until(isMet: () => boolean, timeout: number): Promise<boolean> {
    const deadline = performance.now() + timeout;
    while (this.mayGoOn && !isMet() && performance.now() < deadline) await sleep(POLL_INTERVAL);
    return this.mayGoOn && isMet();
  }
}

function sleep(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}
