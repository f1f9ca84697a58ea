import type { Association } from '../../transport/sctp/association.ts';
import type { Message } from '../../transport/sctp/reassembly.ts';
import type { LegState } from '../state.ts';
import { type ChannelFilter, DataChannel, LEG_BACKLOG } from './channel.ts';
import { ACK, PPID, readOpen } from './dcep.ts';
import { CHANNELS, CLOSED, DROP, REFUSED } from './metrics.ts';
import type { ChannelRefusal, CloseReason } from './reasons.ts';

const MAX_CHANNELS = 64;
const MAX_NAME_BYTES = 256;
/**
 * The most channels that a peer may open in `OPENINGS_MS`. Each opening emits events, which cost a message
 * between threads.
 */
const MAX_OPENINGS = 1024;
const OPENINGS_MS = 10_000;
const USER_PPIDS: readonly number[] = [PPID.text, PPID.binary, PPID.emptyText, PPID.emptyBinary];

/** What a leg's data channels tell its room. */
export interface ChannelListener {
  channelOpened(channel: DataChannel): void;
  channelRefused(leg: LegState, id: number, reason: ChannelRefusal): void;
  /** Called when a channel has a message to take, has been reset by the peer, or may have room again. */
  channelChanged(channel: DataChannel): void;
  /**
   * Called when a leg was restored without its DTLS state. It can have no channels until its peer makes a new
   * connection.
   */
  channelsLost(leg: LegState): void;
  /** Called when a channel closes. This is the last chance to take its messages. */
  channelClosed(channel: DataChannel, reason: CloseReason): void;
}

/**
 * The channels of one association, which the peer opens (RFC 8832 §6) and either side closes (RFC 8831 §6.7).
 */
export class DataChannels {
  private readonly byId = new Map<number, DataChannel>();
  /** The streams that Weir has reset and the peer has not yet. */
  private readonly closing = new Set<number>();
  private openings = { count: 0, since: 0 };

  constructor(
    private readonly leg: LegState,
    private readonly association: Association,
    private readonly listener: ChannelListener,
    private readonly firstFilter: () => ChannelFilter | undefined,
  ) {}

  get all(): DataChannel[] {
    return [...this.byId.values()];
  }

  /**
   * Why the association must be aborted, if the peer is misusing it. Only unread replies to OPEN can make the
   * queue this long.
   */
  get abuse(): string | undefined {
    if (this.openings.count > MAX_OPENINGS) return 'the peer opens channels too fast';
    return this.association.queue.cost > 3 * LEG_BACKLOG ? 'the peer reads no replies' : undefined;
  }

  onMessage(message: Message): void {
    const { stream, ppid, payload } = message;
    const channel = this.byId.get(stream);
    if (this.closing.has(stream) || stream >= this.association.streams)
      this.leg.drop(DROP['data-no-channel']);
    else if (!channel) this.open(message);
    else if (payload.length === 0) channel.close('message-too-large');
    else if (channel.finished || !USER_PPIDS.includes(ppid)) channel.close('protocol-error');
    else channel.put(message);
  }

  onReset(stream: number): void {
    this.closing.delete(stream);
    const channel = this.byId.get(stream);
    if (!channel) return;
    channel.finished = true;
    this.listener.channelChanged(channel);
  }

  onDrain(): void {
    for (const channel of this.byId.values()) this.listener.channelChanged(channel);
  }

  closeAll(): void {
    for (const channel of this.byId.values()) channel.close('ended');
  }

  /**
   * Handles the first message on a stream. Weir opens no channels itself, so it accepts both even and odd
   * stream ids.
   */
  private open({ stream, ppid, payload }: Message): void {
    const { now } = this.leg.timeline;
    if (now - this.openings.since >= OPENINGS_MS) this.openings = { count: 0, since: now };
    this.openings.count++;
    const open = ppid === PPID.dcep ? readOpen(payload) : undefined;
    if (!open) this.refuse(stream, 'protocol-error');
    else if (this.byId.size >= MAX_CHANNELS) this.refuse(stream, 'too-many-channels');
    else if ([open.label, open.protocol].some((name) => Buffer.byteLength(name) > MAX_NAME_BYTES)) {
      this.refuse(stream, 'label-too-long');
    } else {
      const { leg, association } = this;
      const channel: DataChannel = new DataChannel(
        leg,
        association,
        stream,
        open,
        (reason) => this.close(channel, reason),
        () => this.listener.channelChanged(channel),
      );
      channel.filter = this.firstFilter();
      this.byId.set(stream, channel);
      association.send({ stream, ppid: PPID.dcep, payload: ACK }, { unordered: false });
      leg.meter.series(CHANNELS).value++;
      this.listener.channelOpened(channel);
    }
  }

  private refuse(stream: number, reason: ChannelRefusal): void {
    this.closing.add(stream);
    this.association.reset(stream, false);
    this.leg.meter.count(REFUSED, reason);
    this.listener.channelRefused(this.leg, stream, reason);
  }

  private close(channel: DataChannel, reason: CloseReason): void {
    const { id } = channel;
    if (this.byId.get(id) !== channel) return;
    this.byId.delete(id);
    if (!channel.finished) this.closing.add(id);
    this.association.reset(id, reason === 'slow-reader' || channel.finished);
    const { meter } = this.leg;
    meter.series(CHANNELS).value--;
    meter.count(CLOSED, reason);
    this.listener.channelClosed(channel, reason);
    // Dropping this channel's backlog may have given the others room.
    if (reason !== 'ended') this.onDrain();
  }
}
