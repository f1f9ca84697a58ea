export type Message = string | ArrayBuffer;

/**
 * Joins the messages of a channel's old and new connections into one sequence. While a call moves, both are
 * subscribed, so the first messages of the new one repeat the last of the old. Messages have no ids, and are
 * matched by content.
 */
export class ChannelOverlap {
  /** The new connection's messages, held until the old connection has ended. */
  readonly held: Message[] = [];
  /** The old connection's messages that the new one has not yet repeated. */
  private readonly delivered: Message[] = [];

  noteDelivered(message: Message): void {
    // The application may transfer or change a buffer that it is given.
    this.delivered.push(typeof message === 'string' ? message : message.slice(0));
  }

  /** Whether the old connection has delivered this message. Each of its messages matches only once. */
  isRepeat(message: Message): boolean {
    const index = this.delivered.findIndex((other) => areEqual(message, other));
    if (index >= 0) this.delivered.splice(index, 1);
    return index >= 0;
  }
}

function areEqual(a: Message, b: Message): boolean {
  if (typeof a === 'string' || typeof b === 'string') return a === b;
  if (a.byteLength !== b.byteLength) return false;
  const bytes = new Uint8Array(b);
  return new Uint8Array(a).every((byte, index) => byte === bytes[index]);
}
