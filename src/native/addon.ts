import { createRequire } from 'node:module';
import { ensureAddon } from '../../.tools/addon.mjs';

/** The addon's functions, or why there are none. */
export type Loaded<Exports> = { addon: Exports; reason?: undefined } | { addon?: undefined; reason: string };

let loaded: Loaded<unknown> | undefined;

/**
 * Loads the addon, first compiling it if that is still to do, as after an install that ran no scripts.
 * Each caller declares the functions that it uses.
 */
export function loadAddon<Exports>(): Loaded<Exports> {
  try {
    loaded ??= { addon: createRequire(import.meta.url)(ensureAddon()) };
  } catch (error) {
    loaded = { reason: (error as Error).message };
  }
  return loaded as Loaded<Exports>;
}
