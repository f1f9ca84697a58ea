export type RefusalKind =
  /** The request is malformed or asks for something Weir cannot do. */
  | 'invalid'
  /** Policy forbids it. */
  | 'forbidden'
  | 'not-found'
  /** It clashes with what exists, such as a taken id. */
  | 'conflict'
  /** A limit or a pool is used up; it may succeed later. */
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
