import { getSystemErrorName } from 'node:util';
import type { Meter, Series } from '../../base/meter.ts';
import type { Address } from './address.ts';
import type { Driver, DriverClient } from './driver.ts';
import { KERNEL_DROPS, SEGMENTED_PACKETS, SEGMENTED_SENDS, SEND_ERRORS } from './metrics.ts';
import type { Moderation } from './moderation.ts';

const NEVER = Number.POSITIVE_INFINITY;

/** In ms. */
const TIMER_SLACK = 0.5;

type Handle = { readonly udp: unique symbol };

/** src/native/udp.cc. */
export interface UdpAddon {
  udpOpen(onReady: () => void, segmentation: boolean): Handle;
  udpClose(udp: Handle): void;
  udpNow(udp: Handle): number;
  udpWakeAt(udp: Handle, deadline: Float64Array): void;
  /** While muted, sockets do not call `onReady`; the timer still does. */
  udpMute(udp: Handle, muted: boolean): void;
  udpBind(udp: Handle, local: Int32Array): number;
  udpUnbind(udp: Handle, socket: number): void;
  udpReceive(udp: Handle, bytes: Buffer, descriptors: Int32Array, report: Float64Array): number;
  udpSend(udp: Handle, bytes: Buffer, descriptors: Int32Array, count: number, report: Float64Array): void;
}

/** Batched UDP through the addon. */
export class NativeDriver implements Driver {
  private readonly udp: Handle;
  /** The clock, then an increment for each of `counters`: `Report` in src/native/descriptors.h. */
  private readonly report: Float64Array;
  private readonly counters: Series[];
  /** When the client is to be woken, when muted sockets are next read, and what the timer is set to. */
  private deadline = NEVER;
  private nextPoll = NEVER;
  private readonly armed = Float64Array.of(NEVER);
  /** Datagrams in this wake-up. */
  private received = 0;
  private closed = false;

  constructor(
    private readonly addon: UdpAddon,
    private readonly client: DriverClient,
    meter: Meter,
    segmentation: boolean,
    private readonly moderation: Moderation,
  ) {
    this.counters = [
      meter.series(KERNEL_DROPS),
      meter.series(SEGMENTED_SENDS),
      meter.series(SEGMENTED_PACKETS),
      meter.series(SEND_ERRORS, 'buffer-full'),
      meter.series(SEND_ERRORS, 'unreachable'),
      meter.series(SEND_ERRORS, 'other'),
    ];
    this.report = new Float64Array(1 + this.counters.length);
    this.udp = addon.udpOpen(() => this.serve(), segmentation);
    this.readClock();
  }

  get now(): number {
    return this.report[0] as number;
  }

  readClock(): void {
    this.report[0] = this.addon.udpNow(this.udp);
  }

  readMore(): number {
    const count = this.addon.udpReceive(this.udp, this.client.bytes, this.client.incoming, this.report);
    this.received += count;
    return count;
  }

  wakeAt(deadline: number): void {
    this.deadline = deadline;
    if (deadline < (this.armed[0] as number)) this.arm();
  }

  bind(local: Address): number | string {
    const words = new Int32Array(5);
    local.write(words, 0);
    const result = this.addon.udpBind(this.udp, words);
    return result < 0 ? getSystemErrorName(result) : result;
  }

  unbind(id: number): void {
    this.addon.udpUnbind(this.udp, id);
  }

  send(bytes: Buffer, descriptors: Int32Array, count: number): void {
    this.addon.udpSend(this.udp, bytes, descriptors, count, this.report);
    this.tally();
  }

  close(): void {
    this.closed = true;
    this.addon.udpClose(this.udp);
  }

  private serve(): void {
    const { addon, client } = this;
    this.received = 0;
    const count = this.readMore();
    const { now } = this;
    const expired = now >= (this.armed[0] as number);
    if (now >= this.deadline) this.deadline = NEVER;
    this.tally();
    client.wake(count);
    if (this.closed) return;

    const gather = this.moderation.shouldGather(this.received, this);
    if (gather !== (this.nextPoll !== NEVER)) addon.udpMute(this.udp, gather);
    this.nextPoll = gather ? now + this.moderation.interval : NEVER;
    if (expired || gather) this.arm();
  }

  private arm(): void {
    // A timer that is due just before the next read shares its wake-up, and so does not pass for a lull.
    this.armed[0] = this.deadline + TIMER_SLACK < this.nextPoll ? this.deadline : this.nextPoll;
    this.addon.udpWakeAt(this.udp, this.armed);
  }

  private tally(): void {
    const { report } = this;
    for (let i = 1; i < report.length; i++) {
      if (report[i] === 0) continue;
      (this.counters[i - 1] as Series).value += report[i] as number;
      report[i] = 0;
    }
  }
}
