/** The number of streams in each direction. Browsers use no higher id. */
export const STREAMS = 1024;

/** The largest message that Weir takes, as `a=max-message-size` announces. */
export const MAX_MESSAGE = 256 * 1024;

export const RECEIVE_WINDOW = 1024 * 1024;

/**
 * The bytes that are charged for each buffered message or fragment beyond its length, so that the number of
 * tiny ones is bounded too.
 */
const BOOKKEEPING = 128;

export function costOf(payload: Buffer): number {
  return payload.length + BOOKKEEPING;
}

/** How many timeouts in a row, with no reply between them, end the association (RFC 9260 §8.1). */
export const MAX_TIMEOUTS = 10;
