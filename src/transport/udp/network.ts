import type { Meter } from '../../base/meter.ts';
import { Refusal } from '../../base/refusal.ts';
import { DrivenTimeline } from '../../base/timeline.ts';
import { loadAddon } from '../../native/addon.ts';
import { TcpConnections } from '../tcp/connections.ts';
import { Address } from './address.ts';
import { DgramDriver } from './dgram-driver.ts';
import { Dispatcher } from './dispatcher.ts';
import type { Driver, DriverClient } from './driver.ts';
import { BACKLOG, Moderation } from './moderation.ts';
import { NativeDriver, type UdpAddon } from './native-driver.ts';
import { Outbox } from './outbox.ts';
import type { DatagramHandler, Socket, Sockets } from './sockets.ts';

/** For how many ms a timer that is due waits for a backlog of packets to be read. */
const MAX_TIMER_DELAY = 2;
/** After running timers for this many ms, the worker reads its sockets again. */
const TIMER_SLICE = 0.15;

/**
 * A worker reads again before it sends, if it has read fewer packets than this and each has this many copies.
 */
const FEW_PACKETS = 4;
const MANY_COPIES = 4;

export interface NetworkOptions {
  /** The IP address that `sockets` binds. */
  address: string;
  meter: Meter;
  /** The size of `outbox.store`. */
  storeBytes?: number;
  /** False forces `node:dgram`. */
  native?: boolean;
  /** False never joins packets into one `UDP_SEGMENT` send. */
  segmentation?: boolean;
  /** The longest that a busy worker lets packets gather before it reads them, in ms. Zero never waits. */
  gather?: number;
  /**
   * Whether the thread may sleep in the addon, and not in its event loop. Only one network on a thread may.
   */
  leads?: boolean;
  /**
   * Is told what a packet handler or a timer threw; the others carry on. By default, the error is rethrown
   * uncaught.
   */
  onError?: (error: unknown) => void;
}

export function openNetwork(options: NetworkOptions): Network {
  return new Network(options);
}

/** Real sockets and the real clock, driving an I/O-free core on this thread's event loop. */
export class Network {
  readonly timeline: DrivenTimeline;
  readonly sockets: Sockets;
  readonly outbox: Outbox;
  readonly tcp: TcpConnections;
  readonly native: boolean;
  /** Why `native` is false. */
  readonly fallbackReason: string | undefined;

  private readonly moderation: Moderation;
  private readonly driver: Driver;
  private readonly dispatcher: Dispatcher;
  private readonly onError: (error: unknown) => void;
  /**
   * When the driver will wake the network. It is left alone when the next deadline moves later, to save a
   * system call.
   */
  private alarm = Number.POSITIVE_INFINITY;
  /** When the timers that are still due were interrupted by packets. */
  private interruptedAt = Number.POSITIVE_INFINITY;
  private closed = false;

  constructor({
    address,
    meter,
    storeBytes = 0,
    native = true,
    segmentation = true,
    gather = 0.5,
    leads = false,
    onError,
  }: NetworkOptions) {
    this.sockets = this.socketsOn(address);
    this.onError = onError ?? throwUncaught;
    this.outbox = new Outbox(storeBytes, (bytes, descriptors, count) => {
      if (this.closed) return;
      this.driver.send(bytes, descriptors, count);
      this.tcp.send(bytes, descriptors, count);
    });
    this.tcp = new TcpConnections(this, meter, this.onError);
    this.dispatcher = new Dispatcher(this.outbox, meter, this.onError);

    const moderation = new Moderation(gather);
    const { addon, reason } = native ? loadAddon<UdpAddon>() : { reason: 'the addon is turned off' };
    const client: DriverClient = {
      bytes: this.outbox.memory.bytes,
      incoming: this.dispatcher.incoming,
      outgoing: this.outbox.descriptors,
      wake: (count) => this.wake(count),
    };
    if (addon) this.driver = new NativeDriver(addon, client, meter, { segmentation, leads, moderation });
    else this.driver = new DgramDriver(client, meter);
    this.moderation = moderation;
    this.native = addon !== undefined;
    this.fallbackReason = reason;
    this.timeline = new DrivenTimeline(this.driver.now);
  }

  /** For how many ms the thread has slept in the addon, which its event loop counts as work. */
  get slept(): number {
    return this.driver.slept ?? 0;
  }

  /** Enters the core from outside: advances the clock, calls `action`, flushes and re-arms the timer. */
  run<T>(action: () => T): T {
    this.driver.readClock();
    this.timeline.follow(this.driver);
    if (this.timeline.isDue(0) && !this.closed) this.wake(this.driver.readMore?.(0) ?? 0);
    try {
      return action();
    } finally {
      this.settle();
    }
  }

  /** The UDP ports of one of the host's addresses, or of a wildcard. */
  socketsOn(address: string): Sockets {
    return { bind: (port, handler) => this.bind(Address.parse(address, port), handler) };
  }

  /** The bits of a socket id that make packets leave from `address`; 0 if the host lacks it. */
  sourceTag(address: string): number {
    return this.driver.sourceTag?.(Address.parse(address, 0)) ?? 0;
  }

  setMaxDelay(ms: number): void {
    this.moderation.maxDelay = ms;
  }

  /** Sends what is queued and closes every socket. */
  close(): void {
    this.outbox.flush();
    this.closed = true;
    this.tcp.closeAll();
    this.dispatcher.clear();
    this.driver.close();
  }

  /**
   * Handles packets before timers, so that reports do not delay media and a frame is mixed from all that has
   * come.
   */
  private wake(count: number): void {
    const { timeline, dispatcher, driver } = this;
    timeline.follow(driver);
    if (timeline.now >= this.alarm) this.alarm = Number.POSITIVE_INFINITY;
    if (count > 0) {
      this.dispatch(count);
      this.flush();
      dispatcher.recordDelays(driver);
    }
    if (timeline.isDue(count >= BACKLOG ? MAX_TIMER_DELAY : 0)) this.fireTimers();
    this.settle();
  }

  /**
   * Handles a batch. The first packet of a video frame wakes the worker while the rest are on their way. If
   * it has many copies, reading again is cheaper than sending to every receiver twice.
   */
  private dispatch(received: number): void {
    const { timeline, dispatcher, driver, outbox } = this;
    let total = 0;
    for (let count = received; count > 0; count = driver.readMore?.(total) ?? 0) {
      timeline.follow(driver);
      dispatcher.dispatch(total, total + count, timeline);
      total += count;
      if (total >= FEW_PACKETS || outbox.queued < MANY_COPIES * total) return;
    }
  }

  /**
   * Fires the timers that are due. They get at least as long as the packets that interrupted them, and so
   * never starve.
   */
  private fireTimers(): void {
    const { timeline, driver } = this;
    const until = Math.max(timeline.now + TIMER_SLICE, 2 * driver.now - this.interruptedAt);
    do {
      try {
        timeline.fireNext();
      } catch (error) {
        this.onError(error);
      }
      if (timeline.isDue(0)) driver.readClock();
    } while (timeline.isDue(0) && driver.now < until);
    this.interruptedAt = timeline.isDue(0) ? driver.now : Number.POSITIVE_INFINITY;
  }

  private flush(): void {
    try {
      this.outbox.flush();
    } catch (error) {
      this.onError(error);
    }
  }

  private settle(): void {
    this.flush();
    if (this.timeline.next < this.alarm && !this.closed) {
      this.alarm = this.timeline.next;
      this.driver.wakeAt(this.alarm);
    }
  }

  private bind(local: Address, handler: DatagramHandler): Socket | undefined {
    const id = this.closed ? 'the network is closed' : this.driver.bind(local);
    if (id === 'EADDRINUSE') return undefined;
    if (typeof id === 'string') throw bindError(local, id);
    this.dispatcher.add(id, handler);
    let open = true;
    const close = (): void => {
      if (!open || this.closed) return;
      open = false;
      this.outbox.flush();
      this.dispatcher.remove(id);
      this.driver.unbind(id);
    };
    return { id, port: local.port, close };
  }
}

function bindError(local: Address, code: string): Error {
  const failure = `Cannot bind UDP ${local}`;
  if (code === 'EMFILE' || code === 'ENFILE') {
    return new Refusal(
      'exhausted',
      `${failure}: too many open files (${code}); raise the limit with ulimit -n`,
    );
  }
  if (code === 'EADDRNOTAVAIL') return new Error(`${failure}: this host has no such address (${code})`);
  if (code === 'EACCES') return new Error(`${failure}: that port needs privileges (${code})`);
  return new Error(`${failure}: ${code}`);
}

function throwUncaught(error: unknown): void {
  process.nextTick(() => {
    throw error;
  });
}
