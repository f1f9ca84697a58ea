import { createHash } from 'node:crypto';
import type { Checkpoint } from '../../base/checkpoint.ts';
import type { Timeline } from '../../base/timeline.ts';
import {
  InLedger,
  OutLedger,
  type Reservation,
  type StoredInLedger,
  type StoredOutLedger,
} from './ledger.ts';

/**
 * The most ledgers in each direction: an old key and a new one for each of the 256 m-lines that a leg may
 * have.
 */
const MAX_LEDGERS = 512;
/**
 * The most packets that may wait for a reservation: enough for the key frames that a leg is sent as it
 * starts.
 */
const MAX_WAITING = 1024;

/** Ledgers as they are stored: by the hash of the master key, the least recently used first. */
interface StoredLedgers {
  in: [string, StoredInLedger][];
  out: [string, StoredOutLedger][];
}

interface Waiting {
  reservation: Reservation;
  index: number;
  send(): void;
}

/**
 * A leg's ledgers, which record the SRTP indices used under each master key. They outlive transports and
 * restarts, so a key that is used again carries on where it stopped.
 */
export class Ledgers {
  private readonly inbound: Map<string, InLedger>;
  private readonly outbound: Map<string, OutLedger>;
  private readonly waiting: Waiting[] = [];

  constructor(
    readonly checkpoint: Checkpoint,
    timeline: Timeline,
  ) {
    const stored = checkpoint.part<StoredLedgers>('srtp', (onConfirmed) => {
      const saved: StoredLedgers = {
        in: [...this.inbound].map(([name, ledger]) => [name, ledger.save()]),
        out: [...this.outbound].map(([name, ledger]) => [name, ledger.save(timeline.now, onConfirmed)]),
      };
      onConfirmed(() => this.release());
      return saved;
    });
    this.inbound = new Map(stored?.in.map(([name, ledger]) => [name, new InLedger(ledger)]));
    this.outbound = new Map(stored?.out.map(([name, ledger]) => [name, new OutLedger(ledger)]));
  }

  in(masterKey: Buffer): InLedger {
    return use(this.inbound, masterKey, InLedger);
  }

  out(masterKey: Buffer): OutLedger {
    const ledger = use(this.outbound, masterKey, OutLedger);
    this.checkpoint.touch();
    return ledger;
  }

  /** Holds a packet until its index is granted. Returns false if too many are waiting. */
  hold(packet: Waiting): boolean {
    if (this.waiting.length === MAX_WAITING) return false;
    if (this.waiting.push(packet) === 1) this.checkpoint.urge();
    return true;
  }

  private release(): void {
    for (const packet of this.waiting.splice(0)) {
      if (packet.index <= packet.reservation.granted) packet.send();
      else this.hold(packet);
    }
  }
}

function use<Ledger>(ledgers: Map<string, Ledger>, masterKey: Buffer, Fresh: new () => Ledger): Ledger {
  const name = createHash('sha256').update(masterKey).digest('hex').slice(0, 32);
  const ledger = ledgers.get(name) ?? new Fresh();
  ledgers.delete(name);
  ledgers.set(name, ledger);
  for (const oldest of ledgers.keys()) {
    if (ledgers.size <= MAX_LEDGERS) break;
    ledgers.delete(oldest);
  }
  return ledger;
}
