import { getSystemErrorName } from 'node:util';
import type { Meter, Series } from '../../base/meter.ts';
import type { Address } from './address.ts';
import type { Driver, DriverClient } from './driver.ts';
import { KERNEL_DROPS, SEGMENTED_PACKETS, SEGMENTED_SENDS, SEND_ERRORS } from './metrics.ts';

type Handle = { readonly udp: unique symbol };

/** src/native/udp.cc. */
export interface UdpAddon {
  udpOpen(onReady: () => void, segmentation: boolean): Handle;
  udpClose(udp: Handle): void;
  udpNow(udp: Handle): number;
  udpWakeAt(udp: Handle, deadline: number): void;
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

  constructor(
    private readonly addon: UdpAddon,
    client: DriverClient,
    meter: Meter,
    segmentation: boolean,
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
    this.udp = addon.udpOpen(() => {
      const count = addon.udpReceive(this.udp, client.bytes, client.incoming, this.report);
      this.tally();
      client.wake(count);
    }, segmentation);
    this.readClock();
  }

  get now(): number {
    return this.report[0] as number;
  }

  readClock(): void {
    this.report[0] = this.addon.udpNow(this.udp);
  }

  wakeAt(deadline: number): void {
    this.addon.udpWakeAt(this.udp, deadline);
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
    this.addon.udpClose(this.udp);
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
