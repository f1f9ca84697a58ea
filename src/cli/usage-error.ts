/** A mistake in the command line, the environment or the configuration file. */
export class UsageError extends Error {
  override readonly name = 'UsageError';
}
