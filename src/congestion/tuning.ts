/** How queuing delay is judged, which depends on what is being sent. All in ms. */
export interface Tuning {
  /** XREF: the queue that a fast flow settles at. */
  reference: number;
  /** QEPS. It is held against the filtered delay, and so is below the RFC's. */
  empty: number;
  /** How far the flows' own bursts scatter delays above the filtered one. More is jitter, which lifts that too. */
  scatter: number;
  /** Delay that is overlooked. */
  slack: number;
}

export const TUNINGS = {
  /** Senders that follow the rate. */
  smooth: { reference: 10, empty: 5, scatter: 6, slack: 0 },
  /** A window's bursts add a queue of their own, which the filter hides, so less is aimed for beneath it. */
  bursty: { reference: 4, empty: 1.5, scatter: 12, slack: 0 },
  /** Flows that move in steps never sit at the path's limit, so a slight delay is noise to them. */
  stepped: { reference: 10, empty: 5, scatter: 6, slack: 10 },
} satisfies Record<string, Tuning>;
