export type RefusalKind =
  /** The request is malformed or asks for something Weir cannot do. */
  | 'invalid'
  /** The server's policy forbids the request. */
  | 'forbidden'
  | 'not-found'
  /** The request clashes with something that exists, such as an id that is taken. */
  | 'conflict'
  /** A limit has been reached or a pool is empty. The request may succeed later. */
  | 'exhausted';

/** A request that Weir turns down. The message names the cause and is shown to the caller. */
export class Refusal extends Error {
  override readonly name = 'Refusal';

  constructor(
    readonly kind: RefusalKind,
    message: string,
  ) {
    super(message);
  }
}
