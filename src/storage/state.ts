import { randomBytes, randomUUID } from 'node:crypto';
import type { RecordFormat, StoredRecord } from './format.ts';
import type { SrtpRestoreMarker } from './srtp-restore-marker.ts';
import type { StateStore } from './store.ts';
import { Writer } from './writer.ts';

const SERVER = 'server';
const HEARTBEAT = 'heartbeat';
/** In ms. */
const HEARTBEAT_INTERVAL = 5000;
/** How long media may wait for a slow store, in ms. */
const RESERVE_PATIENCE = 750;
/** The wait before a withdrawn witness is put back, in ms. */
const VOUCH_DELAY = 500;

export interface Storage {
  store: StateStore;
  format: RecordFormat;
  /** Absent if the store keeps nothing. */
  witness?: SrtpRestoreMarker;
}

export interface StateLog {
  info(message: string): void;
  error(fields: object, message: string): void;
}

interface ServerRecord {
  /** In base64. */
  secret: string;
  /** Ties the witness to this store. */
  era: string;
}

/** One server's stored state: records by key, kept in memory and written through to a store. */
export class State {
  /** Random, and the same after a restart. */
  secret: Buffer = randomBytes(32);
  /** Whether the records that were found cover every SRTP index that was used. */
  foundComplete = false;
  /** When the last server wrote its last record, in ms since the epoch. */
  lastAlive = 0;
  setAside = 0;
  private readonly writer: Writer;
  private era: string = randomUUID();
  /** Counts reservations that were granted without being stored. */
  private overdrafts = 0;
  /** Reservations that could be neither stored nor granted without. */
  private readonly stranded: (() => void)[] = [];
  /** Keys whose last change is a commit that may yet be taken back. */
  private readonly tentative = new Set<string>();
  private heartbeat: NodeJS.Timeout | undefined;
  private vouching: NodeJS.Timeout | undefined;

  constructor(
    readonly storage: Storage,
    private readonly log: StateLog,
  ) {
    this.writer = new Writer(storage.store, storage.format, {
      onDown: (err) => log.error({ err }, 'The state cannot be stored; calls go on, and changes are refused'),
      onUp: () => {
        log.info('The state is stored again');
        for (const grant of this.stranded.splice(0)) grant();
        void this.vouch();
      },
    });
  }

  get records(): ReadonlyMap<string, StoredRecord> {
    return this.writer.records;
  }

  get health(): { up: boolean; restorable: boolean; writes: number; failures: number } {
    const { failure, counts } = this.writer;
    return { up: !failure, restorable: this.storage.witness?.statement === this.statement, ...counts };
  }

  /** Reads the store. If it holds a record that this server must not touch, nothing is changed. */
  async open(): Promise<void> {
    const { store, format, witness } = this.storage;
    const texts = await store.open((cause) => this.writer.fail(cause));
    const found = [...texts].map(([key, text]) => [key, format.read(key, text)] as const);
    for (const [key, record] of found) {
      if (record) this.writer.records.set(key, record);
      else await this.discard(key);
      this.lastAlive = Math.max(this.lastAlive, record?.savedAt ?? 0);
    }
    await witness?.read();
    const server = this.records.get(SERVER)?.value as ServerRecord | undefined;
    if (!server) return;
    this.secret = Buffer.from(server.secret, 'base64');
    this.foundComplete = witness?.statement === `${server.era} ${store.lineage}`;
    if (this.foundComplete) this.era = server.era;
  }

  /** Call once every record that is not to be trusted has been deleted. */
  async start(): Promise<void> {
    await this.writer.flushed();
    await this.commit(SERVER, {
      secret: this.secret.toString('base64'),
      era: this.era,
    } satisfies ServerRecord);
    await this.vouch();
    this.heartbeat = setInterval(() => {
      if (this.records.size > 2) this.note(HEARTBEAT, {});
    }, HEARTBEAT_INTERVAL).unref();
  }

  /** Throws a `Refusal` while the store is down. */
  check(): void {
    this.writer.check();
  }

  /** Stores a fact, now or when the store is back. Undefined deletes. */
  note(key: string, value: unknown): void {
    this.tentative.delete(key);
    this.writer.set(key, value);
  }

  /** Resolves once all that was noted is durable. */
  flushed(): Promise<void> {
    return this.writer.flushed();
  }

  /** Makes a change durable; or rejects with a `Refusal`, and takes it back unless a fact was noted since. */
  async commit(key: string, value: unknown): Promise<void> {
    this.check();
    const before = this.records.get(key)?.value;
    this.note(key, value);
    this.tentative.add(key);
    try {
      await this.flushed();
    } catch (refusal) {
      if (this.tentative.has(key)) this.note(key, before);
      throw refusal;
    } finally {
      this.tentative.delete(key);
    }
  }

  /**
   * Stores a reservation, and resolves with whether it may be used. It may once it is durable. If it is
   * `urgent` and the store is down or slow, it may once the witness is gone: no server then trusts the older one.
   */
  async reserve(key: string, value: unknown, urgent: boolean): Promise<boolean> {
    this.note(key, value);
    const stored = this.flushed().then(
      () => true,
      () => false,
    );
    if (!urgent) return stored;
    let timer: NodeJS.Timeout | undefined;
    const late = new Promise<false>((resolve) => {
      timer = setTimeout(resolve, RESERVE_PATIENCE, false);
    });
    const inTime = await Promise.race([stored, late]);
    clearTimeout(timer);
    if (inTime || this.writer.closed) return inTime;
    if ((await this.overdraw()) || (await stored)) return true;
    if (this.writer.failure) await new Promise<void>((resolve) => this.stranded.push(resolve));
    return true;
  }

  async close(): Promise<void> {
    clearInterval(this.heartbeat);
    clearTimeout(this.vouching);
    await this.writer.close();
    await this.storage.store.close();
  }

  private get statement(): string {
    return `${this.era} ${this.storage.store.lineage}`;
  }

  private async discard(key: string): Promise<void> {
    const place = await this.storage.store.setAside(key);
    this.setAside++;
    this.log.error({ key, place }, 'A stored record is corrupt, and was set aside');
  }

  private async overdraw(): Promise<boolean> {
    this.overdrafts++;
    clearTimeout(this.vouching);
    this.vouching = setTimeout(() => void this.vouch(), VOUCH_DELAY).unref();
    try {
      await this.storage.witness?.withdraw();
      return true;
    } catch (err) {
      this.log.error({ err }, 'Neither the store nor the witness file can be changed, so secure media waits');
      return false;
    }
  }

  /** If the store is down, its return brings another try; if there is a new overdraft, that does. */
  private async vouch(): Promise<void> {
    const { overdrafts } = this;
    try {
      await this.flushed();
    } catch {
      return;
    }
    if (overdrafts !== this.overdrafts) return;
    await this.storage.witness?.vouch(this.statement).catch((err: unknown) => {
      this.log.error(
        { err },
        'The witness file cannot be written, so secure legs will not survive a restart',
      );
    });
  }
}
