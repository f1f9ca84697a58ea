import { getSystemErrorName } from 'node:util';
import type { Meter, Series } from '../../base/meter.ts';
import type { Address } from './address.ts';
import type { Driver, DriverClient } from './driver.ts';
import { BATCHES, KERNEL_DROPS, SEGMENTED_PACKETS, SEGMENTED_SENDS, SEND_ERRORS } from './metrics.ts';
import type { Moderation } from './moderation.ts';

const NEVER = Number.POSITIVE_INFINITY;

/** A timer that is due less than this many ms before the next read of muted sockets waits for that read. */
const TIMER_SLACK = 0.5;

type Handle = { readonly udp: unique symbol };

/** What src/native/udp-exports.cc exports. */
export interface UdpAddon {
  udpOpen(
    onReady: () => void,
    bytes: Buffer,
    incoming: Int32Array,
    outgoing: Int32Array,
    report: Float64Array,
    segmentation: boolean,
    leads: boolean,
  ): Handle;
  udpClose(udp: Handle): void;
  udpReadClock(udp: Handle): void;
  /** Sets the timer to the report's deadline. The addon does this by itself after each `onReady`. */
  udpArm(udp: Handle): void;
  /** While muted, sockets do not call `onReady`; the timer still does. */
  udpMute(udp: Handle, muted: boolean): void;
  udpBind(udp: Handle, local: Int32Array): number;
  udpSourceTag(udp: Handle, local: Int32Array): number;
  udpUnbind(udp: Handle, socket: number): void;
  udpReceive(udp: Handle, firstSlot: number): void;
  udpSend(udp: Handle, count: number): void;
}

/**
 * The places in the array that is `Report` in src/native/descriptors.h. One for each counter follows these.
 */
const CLOCK = 0;
const DEADLINE = 1;
const RECEIVED = 2;
const SLEPT = 3;
const COUNTERS = 4;

export interface NativeOptions {
  segmentation: boolean;
  leads: boolean;
  moderation: Moderation;
}

/** Batched UDP through the addon. */
export class NativeDriver implements Driver {
  private readonly udp: Handle;
  private readonly moderation: Moderation;
  private readonly report: Float64Array;
  private readonly counters: Series[];
  /** When the client is to be woken, and when muted sockets are next read. */
  private deadline = NEVER;
  private nextPoll = NEVER;
  private serving = false;
  /** How many datagrams have been read in this wake-up. */
  private received = 0;
  private closed = false;

  constructor(
    private readonly addon: UdpAddon,
    private readonly client: DriverClient,
    meter: Meter,
    { segmentation, leads, moderation }: NativeOptions,
  ) {
    this.moderation = moderation;
    this.counters = [
      meter.series(BATCHES, 'in'),
      meter.series(BATCHES, 'out'),
      meter.series(KERNEL_DROPS),
      meter.series(SEGMENTED_SENDS),
      meter.series(SEGMENTED_PACKETS),
      meter.series(SEND_ERRORS, 'buffer-full'),
      meter.series(SEND_ERRORS, 'unreachable'),
      meter.series(SEND_ERRORS, 'other'),
    ];
    this.report = new Float64Array(COUNTERS + this.counters.length);
    this.report[DEADLINE] = NEVER;
    const { bytes, incoming, outgoing } = client;
    const serve = (): void => this.serve();
    this.udp = addon.udpOpen(serve, bytes, incoming, outgoing, this.report, segmentation, leads);
  }

  get now(): number {
    return this.report[CLOCK] as number;
  }

  get slept(): number {
    return this.report[SLEPT] as number;
  }

  readClock(): void {
    if (!this.closed) this.addon.udpReadClock(this.udp);
  }

  readMore(first: number): number {
    this.addon.udpReceive(this.udp, first);
    const count = (this.report[RECEIVED] as number) | 0;
    this.received += count;
    return count;
  }

  wakeAt(deadline: number): void {
    this.deadline = deadline;
    if (deadline >= (this.report[DEADLINE] as number)) return;
    this.reportDeadline();
    if (!this.serving) this.addon.udpArm(this.udp);
  }

  bind(local: Address): number | string {
    const result = this.addon.udpBind(this.udp, wordsOf(local));
    return result < 0 ? getSystemErrorName(result) : result;
  }

  sourceTag(local: Address): number {
    return this.addon.udpSourceTag(this.udp, wordsOf(local));
  }

  unbind(id: number): void {
    this.addon.udpUnbind(this.udp, id);
  }

  send(_bytes: Buffer, _descriptors: Int32Array, count: number): void {
    this.addon.udpSend(this.udp, count);
    this.tally();
  }

  close(): void {
    this.closed = true;
    this.addon.udpClose(this.udp);
  }

  private serve(): void {
    const { addon, client } = this;
    const count = (this.report[RECEIVED] as number) | 0;
    this.received = count;
    const { now } = this;
    const expired = now >= (this.report[DEADLINE] as number);
    if (now >= this.deadline) this.deadline = NEVER;
    this.tally();
    this.serving = true;
    client.wake(count);
    this.serving = false;
    if (this.closed) return;

    const gather = this.moderation.shouldGather(this.received, this);
    if (gather !== (this.nextPoll !== NEVER)) addon.udpMute(this.udp, gather);
    this.nextPoll = gather ? now + this.moderation.interval : NEVER;
    if (expired || gather) this.reportDeadline();
  }

  private reportDeadline(): void {
    // A timer that is due just before the next read shares its wake-up, so that an empty read is not taken
    // for a lull.
    this.report[DEADLINE] = this.deadline + TIMER_SLACK < this.nextPoll ? this.deadline : this.nextPoll;
  }

  private tally(): void {
    const { report } = this;
    for (let i = COUNTERS; i < report.length; i++) {
      if (report[i] === 0) continue;
      (this.counters[i - COUNTERS] as Series).value += report[i] as number;
      report[i] = 0;
    }
  }
}

function wordsOf(address: Address): Int32Array {
  const words = new Int32Array(5);
  address.write(words, 0);
  return words;
}
