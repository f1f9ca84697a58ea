/** How long a reply is kept, in ms. A proxy gives up on a request within a few seconds. */
const LIFETIME = 30_000;
/** The most memory that replies may take. Beyond it, the oldest are forgotten early. */
const MAX_BYTES = 32 * 2 ** 20;
/** An estimate of what an entry takes apart from its key and its reply. */
const ENTRY_BYTES = 100;

interface Generation {
  /** Each character of a reply stands for one byte. A string takes less memory than a buffer. */
  readonly replies: Map<string, string>;
  readonly startedAt: number;
  bytes: number;
}

/**
 * Remembers recent replies, so that a retransmitted request is answered again and not carried out again. They
 * are kept in two generations, and the older is dropped whole, so that no entry needs a timer.
 */
export class ReplyCache {
  private current = newGeneration(0);
  private previous = newGeneration(0);

  get(key: string, now: number): Buffer | undefined {
    this.age(now);
    const reply = this.current.replies.get(key) ?? this.previous.replies.get(key);
    return reply === undefined ? undefined : Buffer.from(reply, 'latin1');
  }

  set(key: string, reply: Buffer, now: number): void {
    this.age(now);
    this.current.replies.set(key, reply.toString('latin1'));
    this.current.bytes += ENTRY_BYTES + key.length + reply.length;
  }

  private age(now: number): void {
    const age = now - this.current.startedAt;
    if (age < LIFETIME && this.current.bytes < MAX_BYTES / 2) return;
    this.previous = age < 2 * LIFETIME ? this.current : newGeneration(now);
    this.current = newGeneration(now);
  }
}

function newGeneration(startedAt: number): Generation {
  return { replies: new Map(), startedAt, bytes: 0 };
}
