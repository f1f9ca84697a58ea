import type { ClientMessage } from '../api.ts';

type Update = Omit<Extract<ClientMessage, { type: 'update' }>, 'type'>;
export type PreferredLayer = NonNullable<Update['preferredLayer']>;

/** What the application has told Weir by `update` messages, kept for the next socket. */
export class Preferences {
  private all: Update = {};
  /** The updates that Weir may not have, merged, and how many messages await its `updated`. */
  private unconfirmed: Update = {};
  private outstanding = 0;
  private hasStarted = false;

  constructor(private readonly send: (message: ClientMessage) => void) {}

  update(change: Update): void {
    this.all = { ...this.all, ...change };
    if (!this.hasStarted) return;
    this.unconfirmed = { ...this.unconfirmed, ...change };
    this.outstanding++;
    this.send({ type: 'update', ...change });
  }

  confirm(): void {
    if (--this.outstanding <= 0) this.unconfirmed = {};
  }

  /**
   * Sends a new socket what Weir lacks. A leg that goes on is not sent what it has confirmed, because the
   * control API may have changed that since. Publications are always sent, as they belong to the socket.
   */
  onWelcome(isNewLeg: boolean): void {
    this.hasStarted = true;
    this.outstanding = 0;
    this.update(isNewLeg ? this.all : { ...this.unconfirmed, publications: this.all.publications });
  }
}
