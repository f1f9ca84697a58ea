import type { OfferCheck } from '../service/legs.ts';
import { cutChannelsOver, keepChannels } from '../service/moves/channel-cutover.ts';
import { ignoreRefusal } from '../service/records.ts';
import type { Service } from '../service/service.ts';
import type { MovedChannel, Publication, ServerMessage } from './protocol.ts';

/**
 * The signalling of a guest's move to another node. Each request to move has a serial number, so that the
 * client's replies to one that has been redirected or cancelled are ignored.
 */
export class GuestMove {
  /** What the m-lines of the second connection carry. */
  publications: Publication[] | undefined;
  private serial = 0;
  private cutover: AbortController | undefined;

  constructor(
    private readonly service: Pick<Service, 'rooms' | 'moves'>,
    private readonly room: string,
    private readonly guest: {
      readonly id: string;
      send(message: ServerMessage): void;
      onError(error: unknown): void;
    },
  ) {}

  /** Asks the client to open a second connection. */
  request(): void {
    this.guest.send({ type: 'move', serial: ++this.serial });
  }

  cancel(): void {
    this.serial++;
    this.guest.send({ type: 'move-cancelled' });
  }

  /**
   * A refusal does not end the call: the client gets no answer, keeps its old connection, and tries again.
   */
  async answer(serial: number, offer: string, checkOffer: OfferCheck): Promise<void> {
    const { rooms, moves } = this.service;
    const room = rooms.record(this.room);
    const answer = async (): Promise<void> => {
      const sdp = serial === this.serial && (await moves.answer(room, this.guest.id, offer, checkOffer));
      if (sdp) this.guest.send({ type: 'move-answer', serial, sdp });
    };
    await room.change(answer).catch(ignoreRefusal);
  }

  /** Replies when the cutover is done. It does not wait for that, so the guest's other messages need not. */
  cutChannels(serial: number, channels: MovedChannel[]): void {
    if (serial !== this.serial) return;
    this.stop();
    this.cutover = new AbortController();
    const { signal } = this.cutover;
    cutChannelsOver(this.service.rooms.record(this.room), this.guest.id, channels, signal).then(
      (delivered) =>
        delivered && !signal.aborted && this.guest.send({ type: 'move-channels', serial, delivered }),
      (error: unknown) => this.guest.onError(error),
    );
  }

  /** The client has closed its second connection, if it had one. Its channels go on at the first. */
  async abandon(): Promise<void> {
    this.stop();
    await keepChannels(this.service.rooms.record(this.room), this.guest.id);
  }

  stop(): void {
    this.cutover?.abort();
  }

  async complete(serial: number, publications: Publication[] | undefined): Promise<void> {
    const { rooms, moves } = this.service;
    const room = rooms.record(this.room);
    const complete = async (): Promise<void> => {
      if (serial !== this.serial) return;
      this.publications = publications;
      await moves.complete(room, this.guest.id);
    };
    await room.change(complete).catch(ignoreRefusal);
  }
}
