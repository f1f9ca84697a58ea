import type { CloseCode } from '../api.ts';

/** Why a call could not begin, or has ended. The message can be shown to the user. */
export class CallError extends Error {
  override readonly name = 'CallError';

  constructor(
    readonly code: CloseCode | 'unreachable' | 'disconnected' | 'media-failed' | 'closed',
    message: string,
  ) {
    super(message);
  }
}
