import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { CaptureOptions } from '../../transport/capture/capture.ts';
import { ignoreRefusal, type RelayWorker, type RoomRecord } from './records.ts';

/** How often the worker is asked for newly captured packets, in ms, and how often while the leg is moving. */
const POLL = 100;
const POLL_IN_MOVE = 10;
/** The sizes of a pcap file's header and of a record's, and where the latter gives the record's length. */
const FILE_HEADER = 24;
const RECORD_HEADER = 16;
const RECORD_LENGTH_AT = 8;

/** One pcap file of a leg. It follows the leg to another relay, and keeps the room on this node meanwhile. */
export class LegCapture {
  private readonly id = randomUUID();
  private readonly endsAt: number;
  private readonly left: Pick<CaptureOptions, 'packets' | 'bytes'>;
  private worker: RelayWorker;
  private isDiscarded = false;

  constructor(
    private readonly room: RoomRecord,
    private readonly leg: string,
    private readonly options: CaptureOptions,
  ) {
    this.endsAt = performance.now() + 1000 * options.seconds;
    this.left = { packets: options.packets, bytes: options.bytes };
    this.worker = room.workerOf(room.leg(leg));
  }

  async start(): Promise<void> {
    await this.worker.call('startCapture', this.room.id, this.leg, this.id, this.options);
    this.room.captures.add(this);
  }

  /** Each chunk holds whole records, so the file is valid wherever it ends. */
  async *chunks(): AsyncGenerator<Uint8Array> {
    let headerLeft = FILE_HEADER;
    let isFirstFile = true;
    for (;;) {
      const chunk = await this.worker.call('readCapture', this.id).catch(ignoreRefusal);
      if (chunk && chunk.bytes.length > 0) {
        const records = chunk.bytes.subarray(headerLeft);
        headerLeft = 0;
        this.count(records);
        yield isFirstFile ? chunk.bytes : records;
      }
      if (chunk && !chunk.ended) {
        await sleep(this.room.moves.has(this.leg) ? POLL_IN_MOVE : POLL, undefined, { ref: false });
      } else if (await this.room.change(() => this.follow()).catch(ignoreRefusal)) {
        headerLeft = FILE_HEADER;
        isFirstFile = false;
      } else return;
    }
  }

  discard(): void {
    this.isDiscarded = true;
    this.room.captures.delete(this);
    this.free();
  }

  /** Goes on at the leg's new relay. Returns false if the leg has not moved, or a limit is reached. */
  private async follow(): Promise<boolean> {
    const { room, leg, left } = this;
    const worker = room.workerOf(room.leg(leg));
    const seconds = (this.endsAt - performance.now()) / 1000;
    if (this.isDiscarded || worker === this.worker || seconds <= 0 || left.packets <= 0) return false;
    this.free();
    this.worker = worker;
    await worker.call('startCapture', room.id, leg, this.id, { ...this.options, ...left, seconds });
    return true;
  }

  private count(records: Uint8Array): void {
    const view = new DataView(records.buffer, records.byteOffset, records.length);
    for (let at = 0; at < records.length; at += RECORD_HEADER + view.getUint32(at + RECORD_LENGTH_AT))
      this.left.packets--;
    this.left.bytes -= records.length;
  }

  private free(): void {
    // This fails only if the worker is down, and then the capture is gone already.
    this.worker.call('discardCapture', this.id).catch(() => {});
  }
}
