/** Streams in each direction. Browsers use no id beyond these. */
export const STREAMS = 1024;

/** The largest message that Weir takes, as `a=max-message-size` announces. */
export const MAX_MESSAGE = 256 * 1024;

export const RECEIVE_WINDOW = 1024 * 1024;

/** What keeping a message or a fragment is taken to cost beyond its bytes, so that tiny ones are bounded too. */
const BOOKKEEPING = 128;

export function costOf(payload: Buffer): number {
  return payload.length + BOOKKEEPING;
}

/** Expiries of a timer, with nothing heard between them, that end the association (RFC 9260 §8.1). */
export const MAX_TIMEOUTS = 10;
