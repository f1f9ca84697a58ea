import type { CloseCode } from '../api.ts';

/** Why a call could not begin, or has ended. The message can be shown to the user. */
export class CallError extends Error {
  override readonly name = 'CallError';

  constructor(
    readonly code: CloseCode | 'unreachable' | 'disconnected' | 'media-failed' | 'transforms-lost' | 'closed',
    message: string,
  ) {
    super(message);
  }
}

export function mediaFailure(answer: string): CallError {
  const hint = /^a=candidate:.* (127\.[\d.]+|::1) /m.test(answer)
    ? 'Its media address is loopback, which Firefox and other machines cannot use: start it with --media-address.'
    : 'UDP may be blocked.';
  return new CallError('media-failed', `Audio and video cannot reach the server. ${hint}`);
}

export function transformsLost(): CallError {
  return new CallError(
    'transforms-lost',
    'The call needed a new connection, which would not have been encrypted end to end.',
  );
}

export function negotiationFailure({ message }: Error): CallError {
  return new CallError('failed', `The browser could not negotiate the call: ${message}`);
}
