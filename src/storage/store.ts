/** Maps a record's key to its new text, or to undefined to delete it. */
export type Changes = ReadonlyMap<string, string | undefined>;

/** Holds one server's records as text. A store does not interpret them. */
export interface StateStore {
  /** Identifies this copy of the data. It changes whenever acknowledged writes may have been lost. */
  readonly lineage: string;
  /** Whether what is written is thrown away, and so need not be encoded. */
  readonly keepsNothing?: boolean;
  /** Locks the store for this server, and reads every record. `onLost` reports a failure between writes. */
  open(onLost: (cause: Error) => void): Promise<Map<string, string>>;
  /** Locks the store again after a failure, and lists the keys that it holds. */
  reopen(): Promise<string[]>;
  /** Resolves once every change is durable. Each record changes atomically. */
  write(changes: Changes): Promise<void>;
  /** Moves a damaged record to where an operator can look at it, and says where that is. */
  setAside(key: string): Promise<string>;
  close(): Promise<void>;
}

export interface StateLog {
  info(message: string): void;
  warn(fields: object, message: string): void;
  error(fields: object, message: string): void;
}

/**
 * The store cannot be used until the operator changes something. The message continues a sentence that begins
 * with the setting's name.
 */
export class StateError extends Error {
  override readonly name = 'StateError';
}

/** The store of `--state none`, which keeps nothing. */
export class NoStore implements StateStore {
  readonly lineage = '';
  readonly keepsNothing = true;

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
