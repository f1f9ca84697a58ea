import { Drops } from '../../base/drops.ts';
import type { Meter, Series } from '../../base/meter.ts';
import { type Datagram, type Ecn, MAX_DATAGRAM, NOT_ECT } from '../../wire/datagram.ts';
import { classify } from '../../wire/demux.ts';
import { Address } from './address.ts';
import { Incoming, RECEIVE_SLOTS, SOCKET_MASK } from './descriptors.ts';
import { DROP, FORWARDING_DELAY } from './metrics.ts';
import type { Outbox } from './outbox.ts';
import type { DatagramHandler } from './sockets.ts';

/** Hands each datagram of a received batch to its socket's handler, and times its way through. */
export class Dispatcher {
  readonly incoming = new Int32Array(RECEIVE_SLOTS * Incoming.WORDS);
  /** The handlers, by socket id. */
  private readonly handlers: (DatagramHandler | undefined)[] = [];
  private readonly datagram: Datagram;
  private readonly source = new Address();
  /** The arrival times of the datagrams in this wake-up that put something in the outbox. */
  private readonly arrivals = new Float64Array(RECEIVE_SLOTS);
  private forwarded = 0;
  private readonly drops: Drops;
  private readonly delay: Series;

  constructor(
    private readonly outbox: Outbox,
    meter: Meter,
    private readonly onError: (error: unknown) => void,
  ) {
    this.datagram = { memory: outbox.memory, start: 0, end: 0, ecn: NOT_ECT, arrival: 0 };
    this.drops = new Drops(meter);
    this.delay = meter.series(FORWARDING_DELAY);
  }

  add(socket: number, handler: DatagramHandler): void {
    while (this.handlers.length < socket) this.handlers.push(undefined);
    this.handlers[socket] = handler;
  }

  remove(socket: number): void {
    this.handlers[socket] = undefined;
    // The rest of the present batch must not reach a new socket with the same id.
    for (let at = Incoming.SOCKET; at < this.incoming.length; at += Incoming.WORDS) {
      if (((this.incoming[at] as number) & SOCKET_MASK) === socket) this.incoming[at] = -1;
    }
  }

  clear(): void {
    this.handlers.fill(undefined);
  }

  /** Handles the datagrams in the slots from `first` up to `end`. `clock.now` is when they were read. */
  dispatch(first: number, end: number, clock: { readonly now: number }): void {
    const { incoming, datagram, outbox } = this;
    for (let slot = first, at = first * Incoming.WORDS; slot < end; slot++, at += Incoming.WORDS) {
      const socket = incoming[at + Incoming.SOCKET] as number;
      const handler = socket < 0 ? undefined : this.handlers[socket & SOCKET_MASK];
      const length = incoming[at + Incoming.LENGTH] as number;
      if (!handler) continue;
      if (length > MAX_DATAGRAM) {
        this.drops.count(DROP.oversized);
        continue;
      }
      datagram.start = slot * MAX_DATAGRAM;
      datagram.end = datagram.start + length;
      datagram.ecn = incoming[at + Incoming.ECN] as Ecn;
      datagram.arrival = clock.now - (incoming[at + Incoming.AGE] as number) / 1000;
      this.source.socket = socket;
      const { committed } = outbox;
      try {
        handler(datagram, this.source.read(incoming, at + Incoming.ADDRESS));
      } catch (error) {
        this.onError(error);
      }
      if (outbox.committed !== committed && classify(datagram) !== 'rtcp')
        this.arrivals[this.forwarded++] = datagram.arrival;
    }
  }

  /** Records the forwarding delays. `clock.now` is when the last packet that the batch caused was sent. */
  recordDelays(clock: { readonly now: number }): void {
    while (this.forwarded > 0) {
      this.delay.observe((clock.now - (this.arrivals[--this.forwarded] as number)) / 1000);
    }
  }
}
