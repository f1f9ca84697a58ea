import { counter, type Meter, type Series } from '../../base/meter.ts';
import { Address } from '../udp/address.ts';
import { FORWARDING_DELAY } from '../udp/metrics.ts';
import { type Outbox, Outgoing } from '../udp/outbox.ts';
import { Run } from './run.ts';
import { Terms } from './terms.ts';

const PACKETS = counter('weir_shortcut_packets_total', 'RTP packets that the addon forwarded by itself.', {
  direction: ['in', 'out'],
});

export type TableHandle = { readonly shortcuts: unique symbol };

/** src/native/shortcuts.cc. */
export interface ShortcutAddon {
  createShortcuts(): TableHandle;
  openShortcut(table: TableHandle, inlet: Int32Array, copies: Int32Array, count: number): number;
  /** Returns the size of the journal that it has written. */
  closeShortcut(table: TableHandle, id: number, journal: Buffer): number;
  /** The copies, each after the words of its exit and its length, and padded to a whole word. */
  offerToShortcuts(
    table: TableHandle,
    incoming: Int32Array,
    payload: Uint8Array,
    now: number,
  ): Buffer | undefined;
}

const PARCEL_LENGTH = Outgoing.ADDRESS + 5;

/**
 * A worker's shortcuts. While a stream has one, the addon forwards its packets on fixed terms, without
 * waking TypeScript, and keeps them in a journal to be accounted for later. See docs/shortcuts.md.
 */
export class ShortcutTable {
  readonly handle: TableHandle;
  readonly terms = new Terms();
  private readonly run = new Run();
  /** By id. */
  private readonly copyCounts: number[] = [];
  private readonly received: Series;
  private readonly sent: Series;
  private readonly delays: Series;

  constructor(
    private readonly addon: ShortcutAddon,
    private readonly outbox: Outbox,
    meter: Meter,
  ) {
    this.handle = addon.createShortcuts();
    this.received = meter.series(PACKETS, 'in');
    this.sent = meter.series(PACKETS, 'out');
    this.delays = meter.series(FORWARDING_DELAY);
  }

  /** Opens a shortcut on `terms`, for the next read: the outbox must be flushed before that. Returns its id, or -1 if another expects the same packets. */
  open(): number {
    const { inlet, copies, count } = this.terms;
    const id = this.addon.openShortcut(this.handle, inlet, copies, count);
    if (id >= 0) this.copyCounts[id] = count;
    return id;
  }

  /** Returns what took the shortcut, which is valid until the next is closed. */
  close(id: number): Run {
    const { run } = this;
    const copies = this.copyCounts[id] as number;
    run.load(this.addon.closeShortcut(this.handle, id, run.memory.bytes));
    if (copies > 0) this.delays.observeFirst(run.packets, run.delays);
    this.received.value += run.packets;
    this.sent.value += run.packets * copies;
    return run;
  }

  /** For a network that exists only in memory: whether a shortcut took the datagram, and queued its copies. */
  offer(incoming: Int32Array, payload: Uint8Array, now: number): boolean {
    const parcels = this.addon.offerToShortcuts(this.handle, incoming, payload, now);
    if (!parcels) return false;
    const words = new Int32Array(parcels.buffer, parcels.byteOffset, parcels.length / 4);
    for (let at = 0; at < words.length; ) {
      const start = 4 * (at + PARCEL_LENGTH + 1);
      const end = start + (words[at + PARCEL_LENGTH] as number);
      const to = new Address().read(words, at + Outgoing.ADDRESS);
      const [socket = 0, tos = 0] = words.subarray(at);
      this.outbox.send(socket, to, parcels.subarray(start, end), tos);
      at = Math.ceil(end / 4);
    }
    return true;
  }
}
