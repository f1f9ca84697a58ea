import { loadAddon } from './addon.ts';

/** src/native/precedence.cc. */
interface PrecedenceAddon {
  deferThreads(): void;
  promptThread(): void;
}

/**
 * Keeps the process's threads, and those that they start, from interrupting a media worker: V8's compiler
 * would take its core for milliseconds. They keep their share of the CPU, so it needs no privilege.
 */
export function deferThreads(): void {
  loadAddon<PrecedenceAddon>().addon?.deferThreads();
}

/** Exempts the calling thread. */
export function promptThread(): void {
  loadAddon<PrecedenceAddon>().addon?.promptThread();
}
