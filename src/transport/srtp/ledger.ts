import { Headroom } from '../../base/headroom.ts';
import { IndexWindow } from './window.ts';

/** An SSRC can never be forgotten while its key lives, as that would let its indices be used again. */
export const MAX_SSRCS_PER_KEY = 4096;

/** The highest index of each SSRC. SSRCs are signed here. */
type Marks = [ssrc: number, index: number][];

export interface StoredOutLedger {
  rtp: Marks;
  rtcp: number;
}

export interface StoredInLedger {
  rtp: Marks;
  rtcp: Marks;
}

/** The indices that one counter has used, and how far it may go before more are reserved in storage. */
export class Reservation extends IndexWindow {
  /** No later server will use an index up to this. */
  granted: number;
  /** Past this index, it is time to reserve more. */
  renewAfter: number;
  private readonly headroom: Headroom;

  /** An earlier server may have used any index up to `spent`. */
  constructor(readonly spent = -1) {
    super(spent);
    this.headroom = new Headroom(spent);
    this.granted = this.renewAfter = spent;
  }

  /** Returns the bound to store for a counter at `position`. */
  renew(position: number, now: number): number {
    const bound = this.headroom.renew(position, now);
    this.renewAfter = this.headroom.renewAfter;
    return bound;
  }
}

/** What has been sent under one master key. */
export class OutLedger {
  /** By `ssrc | 0`. */
  readonly rtp: Map<number, Reservation>;
  /** One count serves every SSRC, each of which sees it rise. */
  readonly rtcp: Reservation;

  constructor(stored?: StoredOutLedger) {
    this.rtp = new Map(stored?.rtp.map(([ssrc, index]) => [ssrc, new Reservation(index)]));
    this.rtcp = new Reservation(stored?.rtcp);
  }

  /** Reserves indices ahead of those used. The reservations are granted once the result has been stored. */
  save(now: number, onConfirmed: (callback: () => void) => void): StoredOutLedger {
    const reserve = (reservation: Reservation, position: number): number => {
      const bound = reservation.renew(position, now);
      onConfirmed(() => {
        reservation.granted = Math.max(reservation.granted, bound);
      });
      return bound;
    };
    return {
      rtp: [...this.rtp].map(([ssrc, reservation]) => [ssrc, reserve(reservation, reservation.highest)]),
      // An SRTCP packet states its index, so indices can be reserved before the first is used. A BYE could
      // not wait for them.
      rtcp: reserve(this.rtcp, this.rtcp.highest + 1),
    };
  }
}

/** The indices that have come from one SSRC. */
export class Receipts extends IndexWindow {
  /** The highest index when the ledger was last stored; -1 if it never was. */
  stored = this.highest;
  /** Whether nothing has come since a restart, during which the sender may have wrapped. */
  stale = this.highest >= 0;
}

/** What has been received under one master key, by `ssrc | 0`. */
export class InLedger {
  readonly rtp: Map<number, Receipts>;
  readonly rtcp: Map<number, Receipts>;

  constructor(stored?: StoredInLedger) {
    const read = (marks: Marks = []) => new Map(marks.map(([ssrc, index]) => [ssrc, new Receipts(index)]));
    this.rtp = read(stored?.rtp);
    this.rtcp = read(stored?.rtcp);
  }

  save(): StoredInLedger {
    const write = (windows: Map<number, Receipts>): Marks => {
      for (const window of windows.values()) window.stored = window.highest;
      return [...windows].map(([ssrc, { highest }]) => [ssrc, highest]);
    };
    return { rtp: write(this.rtp), rtcp: write(this.rtcp) };
  }
}
