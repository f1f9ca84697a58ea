/**
 * Thrown when a setting keeps the server from starting. The command line reports it under the name that the
 * user wrote.
 */
export class SettingError extends Error {
  override readonly name = 'SettingError';

  constructor(
    readonly setting: string,
    readonly problem: string,
  ) {
    super(`${setting} ${problem}`);
  }
}
