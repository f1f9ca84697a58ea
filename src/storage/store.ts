/** By key: a record's text, or undefined to delete it. */
export type Changes = ReadonlyMap<string, string | undefined>;

/** Where one server's records lie. A store knows nothing of what they hold. */
export interface StateStore {
  /** Names this copy of the data. It changes whenever acknowledged writes may have been lost. */
  readonly lineage: string;
  /** Takes the store for this server alone, and reads every record. `onLost` tells of a failure between writes. */
  open(onLost: (cause: Error) => void): Promise<Map<string, string>>;
  /** Takes it again after a failure, and lists the keys that it holds. */
  reopen(): Promise<string[]>;
  /** Resolves once all is durable. Each record changes atomically. */
  write(changes: Changes): Promise<void>;
  /** Moves a damaged record to where an operator can look at it, and says where that is. */
  setAside(key: string): Promise<string>;
  close(): Promise<void>;
}

/** The store cannot be used as it is. The message continues a sentence that begins with the setting's name. */
export class StateError extends Error {
  override readonly name = 'StateError';
}

/** Keeps nothing. */
export class NoStore implements StateStore {
  readonly lineage = '';

  async open(): Promise<Map<string, string>> {
    return new Map();
  }

  async reopen(): Promise<string[]> {
    return [];
  }

  async write(): Promise<void> {}

  async setAside(): Promise<string> {
    return 'nowhere';
  }

  async close(): Promise<void> {}
}
