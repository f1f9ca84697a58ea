import { Association } from '../../transport/sctp/association.ts';
import { DROP } from '../../transport/sctp/drops.ts';
import type { Tunnel, TunnelReceiver } from '../../transport/transport.ts';
import type { DataDescription } from '../description.ts';
import type { LegState } from '../state.ts';
import type { ChannelFilter, DataChannel } from './channel.ts';
import { type ChannelListener, DataChannels } from './channels.ts';
import { Cutover } from './cutover.ts';
import type { DataStats } from './schema.ts';

const DISCARD: ChannelFilter = { takesInput: true, onMessage() {} };

/**
 * Runs a leg's SCTP association, and replaces it when renegotiation or a new DTLS handshake calls for that
 * (RFC 8841 §9).
 */
export class LegData implements TunnelReceiver {
  association: Association | undefined;
  readonly cutover = new Cutover();
  /** Whether the leg is still on another relay, whose channels get its messages. */
  private isStandby = false;
  private channels: DataChannels | undefined;
  private description: DataDescription | undefined;
  private tunnel: Tunnel | undefined;
  private cause: string | undefined;

  constructor(
    private readonly leg: LegState,
    private readonly listener: ChannelListener,
  ) {}

  get openChannels(): DataChannel[] {
    return this.channels?.all ?? [];
  }

  standBy(): void {
    this.isStandby = true;
  }

  activate(): void {
    this.isStandby = false;
    this.cutover.close();
    for (const channel of this.openChannels) channel.filter = undefined;
  }

  update(description: DataDescription | undefined, tunnel: Tunnel | undefined): void {
    const before = this.description;
    this.description = description;
    const samePorts =
      before?.localPort === description?.localPort && before?.remotePort === description?.remotePort;
    if (samePorts && tunnel === this.tunnel) return;
    this.abort('the association was renegotiated');
    if (this.tunnel) this.tunnel.receiver = undefined;
    this.tunnel = tunnel;
    this.cause = undefined;
    if (tunnel) tunnel.receiver = this;
    if (tunnel?.open) this.onOpen();
    else if (tunnel?.lost) this.listener.channelsLost(this.leg);
  }

  onOpen(): void {
    const { leg, tunnel, description } = this;
    if (!tunnel || !description) return;
    this.stop('a new DTLS association took over');
    const { timeline, random, meter } = leg;
    const association = new Association(
      {
        timeline,
        random,
        meter,
        drops: leg.drops,
        sendPacket: (packet) => tunnel.send(packet),
        onMessage: (message) => channels.onMessage(message),
        onReset: (stream) => channels.onReset(stream),
        onDrain: () => channels.onDrain(),
        onEnd: (cause) => this.stop(cause),
      },
      { local: description.localPort, remote: description.remotePort },
    );
    const channels: DataChannels = new DataChannels(leg, association, this.listener, () =>
      this.isStandby ? DISCARD : undefined,
    );
    this.association = association;
    this.channels = channels;
    this.cause = undefined;
  }

  onRecord(record: Buffer): void {
    this.leg.hear(this.leg.timeline.now);
    if (this.association) this.association.receive(record);
    else this.leg.drop(DROP['sctp-unexpected']);
    const abuse = this.channels?.abuse;
    if (abuse) this.abort(abuse);
  }

  stats(): DataStats | undefined {
    const { association } = this;
    const detail = this.tunnel?.lost ? 'the leg was restored without its DTLS association' : this.cause;
    if (!this.description) return undefined;
    if (!association?.established) return { state: detail ? 'closed' : 'connecting', detail, channels: [] };
    return {
      state: 'connected',
      roundTrip: association.roundTrip,
      congestionWindow: Math.round(association.window),
      sendBuffer: association.queue.cost,
      ...association.counts,
      channels: this.openChannels.map((channel) => channel.stats()),
    };
  }

  close(): void {
    this.abort('the leg was closed');
  }

  private abort(cause: string): void {
    this.association?.abort(cause);
    this.stop(cause);
  }

  private stop(cause: string): void {
    const { association, channels } = this;
    if (!association) return;
    this.association = this.channels = undefined;
    this.cause = cause;
    association.close();
    channels?.closeAll();
  }
}
