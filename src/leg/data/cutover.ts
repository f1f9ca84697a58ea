import { costOf } from '../../transport/sctp/limits.ts';
import { type ChannelFilter, type DataChannel, type DataMessage, LEG_BACKLOG, MARKER } from './channel.ts';

// While a leg moves, each of its channels is open on two relays, which see a label's messages in different
// orders. Three markers make every message go out on exactly one of the two. They travel as messages of the
// label, so each one arrives after everything that was relayed before it.
//
//   `begin`, from the old channel  The old one notes the ids of what it delivers from here on. The new one
//                                  has discarded everything so far, and now holds what it gets.
//   `begun`, from the new channel  All that the new one discarded has reached the old one, which stops.
//   `end`, from the old channel    It lists the noted ids. The new one delivers the rest of what it holds.

/** How often `begin` is sent until it is answered. */
const REPEAT_MS = 200;

/** The channels that a moving leg has open on both of its connections. */
export interface CutoverPlan {
  /** Tells this attempt's markers from those of any other. */
  token: string;
  /** The ids on the old and the new connection, and how many messages the peer has sent on the old. */
  channels: readonly { from: number; to: number; sent: number }[];
}

type Step = { step: 'begin' | 'begun' } | { step: 'end'; delivered: [sender: number, serial: number][] };

/** One of the two ends of a channel's cutover. */
abstract class End implements ChannelFilter {
  /** Whether the last marker has come. */
  isDone = false;
  abstract readonly takesInput: boolean;
  private held: DataMessage[] = [];
  private heldCost = 0;

  constructor(
    readonly channel: DataChannel,
    private readonly name: string,
  ) {
    channel.filter = this;
  }

  onMessage(message: DataMessage): void {
    if (message.ppid !== MARKER) {
      this.onPayload(message);
      return;
    }
    const { name, ...step } = JSON.parse(message.payload.toString());
    if (name === this.name && !this.isDone) this.onStep(step);
  }

  /** Delivers what is held, and lets later messages through. A channel with a hole in it is closed instead. */
  release(isWanted: (message: DataMessage) => boolean = () => true): void {
    const { channel } = this;
    if (channel.filter !== this) return;
    channel.filter = undefined;
    if (this.hasOverflowed) channel.close('slow-reader');
    else for (const message of this.held.splice(0)) if (isWanted(message)) channel.deliver(message);
  }

  protected abstract onPayload(message: DataMessage): void;
  protected abstract onStep(step: Step): void;

  protected get hasOverflowed(): boolean {
    return this.heldCost > LEG_BACKLOG && this.channel.reliable;
  }

  /** Senders are not made to wait for space here, because the next marker would wait behind them. */
  protected hold(message: DataMessage): void {
    this.heldCost += costOf(message.payload);
    if (this.heldCost > LEG_BACKLOG) this.held = [];
    else this.held.push(message);
  }

  protected mark(step: Step): void {
    this.channel.mark(Buffer.from(JSON.stringify({ name: this.name, ...step })));
  }
}

/** A channel of the old connection. After the cut it holds its messages, in case the move is abandoned. */
class OldEnd extends End {
  /** A partially reliable channel's late message would come back to its sender on the new connection. */
  readonly takesInput = this.channel.reliable;
  private readonly delivered = new Map<number, number>();
  private begunAt = Number.NEGATIVE_INFINITY;

  /** Call it until `isDone`, as a marker goes only to the relays whose subscription has arrived. */
  begin(): void {
    const { now } = this.channel.leg.timeline;
    if (this.isDone || now - this.begunAt < REPEAT_MS) return;
    this.begunAt = now;
    this.mark({ step: 'begin' });
  }

  protected onPayload(message: DataMessage): void {
    if (this.isDone) {
      this.hold(message);
      return;
    }
    if (message.id) this.delivered.set(...message.id);
    this.channel.deliver(message);
  }

  protected onStep({ step }: Step): void {
    if (step !== 'begun') return;
    this.isDone = true;
    this.mark({ step: 'end', delivered: [...this.delivered] });
  }
}

/** A channel of the new connection. */
class NewEnd extends End {
  readonly takesInput = true;
  private hasBegun = false;

  protected onPayload(message: DataMessage): void {
    if (this.hasBegun) this.hold(message);
    // The peer tries the move again when it sees the channel close.
    if (this.hasOverflowed) this.release();
  }

  protected onStep(step: Step): void {
    if (step.step === 'begin') {
      this.hasBegun = true;
      this.mark({ step: 'begun' });
    } else if (step.step === 'end') {
      const delivered = new Map(step.delivered);
      this.isDone = true;
      this.release(({ id }) => !id || id[1] > (delivered.get(id[0]) ?? 0));
    }
  }
}

/** One relay's part in cutting a leg's channels over. Each method that takes a plan is polled. */
export class Cutover {
  private token: string | undefined;
  private ends: End[] = [];

  /** Readies the new connection's channels. Returns true once they have taken over. */
  arrive(plan: CutoverPlan, open: readonly DataChannel[]): boolean {
    if (plan.token !== this.token) {
      const channels = plan.channels.map(({ to }) => open.find(({ id }) => id === to));
      if (!this.open(plan, channels, NewEnd)) return false;
    }
    return this.ends.every(({ isDone }) => isDone);
  }

  /** Stops the old connection's channels. Once they have, returns how many messages each has delivered. */
  depart(plan: CutoverPlan, open: readonly DataChannel[]): number[] | undefined {
    if (plan.token !== this.token) {
      // The peer's own messages must be ahead of `begin`, so that they stay ahead of its later ones.
      const channels = plan.channels.map(({ from, sent }) =>
        open.find((each) => each.id === from && each.hasRelayed(sent)),
      );
      if (!this.open(plan, channels, OldEnd)) return undefined;
    }
    for (const end of this.ends) if (end instanceof OldEnd) end.begin();
    const isDone = this.ends.every(({ isDone }) => isDone);
    return isDone ? this.ends.map(({ channel }) => channel.stats().messagesSent) : undefined;
  }

  /** Ends the cutover, however far it has come, and lets every message through from now on. */
  close(): void {
    this.token = undefined;
    for (const end of this.ends.splice(0)) end.release();
  }

  private open(
    { token }: CutoverPlan,
    found: (DataChannel | undefined)[],
    Kind: typeof OldEnd | typeof NewEnd,
  ): boolean {
    this.close();
    const channels = found.filter((channel) => channel !== undefined);
    if (channels.length < found.length) return false;
    this.token = token;
    this.ends = channels.map((channel, index) => new Kind(channel, `${token} ${index}`));
    return true;
  }
}
