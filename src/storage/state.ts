import { randomBytes, randomUUID } from 'node:crypto';
import type { DeletionJournal } from './deletion-journal.ts';
import type { RecordFormat, StoredRecord } from './format.ts';
import type { SrtpRestoreMarker } from './srtp-restore-marker.ts';
import type { StateLog, StateStore } from './store.ts';
import { Writer } from './writer.ts';

const SERVER = 'server';
const HEARTBEAT = 'heartbeat';
/** How often the heartbeat record is rewritten, in ms. Its time tells the next server when this one ended. */
const HEARTBEAT_INTERVAL = 5000;
/** How long media may wait for a slow store, in ms. */
const RESERVE_TIMEOUT = 750;
/** The wait before a deleted SRTP restore marker is written again, in ms. */
const MARKER_DELAY = 500;

export interface Storage {
  store: StateStore;
  format: RecordFormat;
  /** These two are absent if the store keeps nothing, or there is no local folder for them. */
  marker?: SrtpRestoreMarker;
  journal?: DeletionJournal;
  /** Adjusts the records that `store.open` found, before they are read. */
  prepare?(texts: Map<string, string>): Promise<void>;
}

interface ServerRecord {
  /** The key that signs join tokens, in base64. */
  secret: string;
  /** A random id that the SRTP restore marker repeats, so that a marker is valid for this store only. */
  era: string;
}

/** One server's stored state: records by key, kept in memory and written through to a store. */
export class State {
  /** A random key that stays the same across restarts. */
  secret: Buffer = randomBytes(32);
  /** Whether the records found at the start reserve every SRTP index that the previous server used. */
  foundComplete = false;
  /** When the previous server last wrote a record, in ms since the epoch. */
  lastAlive = 0;
  setAside = 0;
  private readonly writer: Writer;
  private era: string = randomUUID();
  /** Counts SRTP index reservations that were granted without being stored. */
  private unstoredReservations = 0;
  /** Reservations that wait for the store to return, because the marker could not be deleted either. */
  private readonly blockedReservations: (() => void)[] = [];
  /** Keys whose last change is a `commit` that will be undone if its write fails. */
  private readonly tentative = new Set<string>();
  private heartbeat: NodeJS.Timeout | undefined;
  private markerTimer: NodeJS.Timeout | undefined;

  constructor(
    readonly storage: Storage,
    private readonly log: StateLog,
  ) {
    this.writer = new Writer(storage.store, storage.format, {
      onDown: (err) => log.error({ err }, 'The state cannot be stored; calls go on, and changes are refused'),
      onUp: () => {
        log.info('The state is stored again');
        for (const grant of this.blockedReservations.splice(0)) grant();
        storage.journal?.clear();
        void this.writeMarker();
      },
    });
  }

  get records(): ReadonlyMap<string, StoredRecord> {
    return this.writer.records;
  }

  get health(): { up: boolean; restorable: boolean; writes: number; failures: number } {
    const { failure, counts } = this.writer;
    return { up: !failure, restorable: this.storage.marker?.text === this.markerText, ...counts };
  }

  /** Reads the store. If it holds a record that this server must not touch, nothing is changed. */
  async open(): Promise<void> {
    const { store, format, marker, journal } = this.storage;
    const texts = await store.open((cause) => this.writer.fail(cause));
    await this.storage.prepare?.(texts);
    const found = [...texts].map(([key, text]) => [key, format.read(key, text)] as const);
    for (const [key, record] of found) {
      if (record) this.writer.records.set(key, record);
      else await this.discard(key);
      this.lastAlive = Math.max(this.lastAlive, record?.savedAt ?? 0);
    }
    await Promise.all([marker?.read(), journal?.read()]);
    for (const [key, { savedAt }] of this.records) {
      if (journal?.covers(key, savedAt)) this.note(key, undefined);
      else if (format.usesFallback(texts.get(key) as string)) this.writer.rewrite(key);
    }
    const server = this.records.get(SERVER)?.value as ServerRecord | undefined;
    if (!server) return;
    this.secret = Buffer.from(server.secret, 'base64');
    this.foundComplete = marker?.text === `${server.era} ${store.lineage}`;
    if (this.foundComplete) this.era = server.era;
  }

  /**
   * Starts writing. Call it after deleting every record that must not be restored. It rejects with the store's
   * own error, as a `Refusal` speaks of a server that is running.
   */
  async start(): Promise<void> {
    try {
      await this.writer.flushed();
      this.storage.journal?.clear();
      await this.commit(SERVER, {
        secret: this.secret.toString('base64'),
        era: this.era,
      } satisfies ServerRecord);
    } catch (refusal) {
      throw this.writer.failure ?? refusal;
    }
    await this.writeMarker();
    this.heartbeat = setInterval(() => {
      if (this.records.size > 2) this.note(HEARTBEAT, {});
    }, HEARTBEAT_INTERVAL).unref();
  }

  /** Throws a `Refusal` while the store is down. */
  check(): void {
    this.writer.check();
  }

  /** Stores a value now, or when the store is back. Undefined deletes the record. */
  note(key: string, value: unknown): void {
    this.tentative.delete(key);
    this.writer.set(key, value);
  }

  /** Deletes a record, and never fails. If the store is down, the deletion waits in the local journal. */
  async delete(key: string): Promise<void> {
    const deletedAt = Date.now();
    this.note(key, undefined);
    await this.flushed()
      .catch(() => this.storage.journal?.add(key, deletedAt))
      .catch((err: unknown) =>
        this.log.error({ err }, 'A deletion is held in memory only, until the store is back'),
      );
  }

  /** Resolves once all changes so far are durable. */
  flushed(): Promise<void> {
    return this.writer.flushed();
  }

  /**
   * Makes a change durable. If that fails, it rejects with a `Refusal` and undoes the change, unless `note`
   * has changed the same key since.
   */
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
   * Stores a reservation of SRTP indices, and resolves with whether they may be used. They may once the
   * record is durable. If packets are waiting (`urgent`) and the store is down or slow, they may once the
   * SRTP restore marker is deleted, as no later server then relies on the older reservation.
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
      timer = setTimeout(resolve, RESERVE_TIMEOUT, false);
    });
    const inTime = await Promise.race([stored, late]);
    clearTimeout(timer);
    if (inTime || this.writer.closed) return inTime;
    if ((await this.grantUnstored()) || (await stored)) return true;
    if (this.writer.failure) await new Promise<void>((resolve) => this.blockedReservations.push(resolve));
    return true;
  }

  async close(): Promise<void> {
    clearInterval(this.heartbeat);
    clearTimeout(this.markerTimer);
    await this.writer.close();
    await this.storage.store.close();
  }

  private get markerText(): string {
    return `${this.era} ${this.storage.store.lineage}`;
  }

  private async discard(key: string): Promise<void> {
    const place = await this.storage.store.setAside(key);
    this.setAside++;
    this.log.error({ key, place }, 'A stored record is corrupt, and was set aside');
  }

  private async grantUnstored(): Promise<boolean> {
    this.unstoredReservations++;
    clearTimeout(this.markerTimer);
    this.markerTimer = setTimeout(() => void this.writeMarker(), MARKER_DELAY).unref();
    try {
      await this.storage.marker?.remove();
      return true;
    } catch (err) {
      this.log.error(
        { err },
        'Neither the store nor the SRTP restore marker can be changed, so secure media waits',
      );
      return false;
    }
  }

  /**
   * Writes the SRTP restore marker once the store has caught up. If that fails, it is called again when the
   * store returns, or after the next unstored reservation.
   */
  private async writeMarker(): Promise<void> {
    const { unstoredReservations } = this;
    try {
      await this.flushed();
    } catch {
      return;
    }
    if (unstoredReservations !== this.unstoredReservations) return;
    await this.storage.marker?.write(this.markerText).catch((err: unknown) => {
      this.log.error(
        { err },
        'The SRTP restore marker cannot be written, so secure legs will not survive a restart',
      );
    });
  }
}
