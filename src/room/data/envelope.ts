import type { DataMessage } from '../../leg/data/channel.ts';

/**
 * A message on its way through a room's relays. The relay that has it from a leg numbers it, so that the others
 * know it again if it is repeated. It is settled once no trunk holds it, which means that every relay beyond
 * has passed it to its readers.
 */
export class Envelope {
  private holders = 0;

  constructor(
    readonly message: DataMessage,
    /** The random id of the relay that numbered it. */
    readonly origin: number,
    readonly sequence: number,
    private readonly onSettled?: () => void,
  ) {}

  get settled(): boolean {
    return this.holders === 0;
  }

  hold(): void {
    this.holders++;
  }

  release(): void {
    if (--this.holders === 0) this.onSettled?.();
  }
}
