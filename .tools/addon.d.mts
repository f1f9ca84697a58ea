/** Returns the path of an up-to-date addon, compiling it if need be. Throws with the reason when it cannot. */
export function ensureAddon(): string;
