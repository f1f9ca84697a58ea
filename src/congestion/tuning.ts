/** The thresholds by which queuing delay is judged, in ms. They depend on what is being sent. */
export interface Tuning {
  /** The queuing delay that a fast flow settles at: NADA's XREF. */
  reference: number;
  /**
   * Below this the queue counts as empty: NADA's QEPS. It is lower than the RFC's, as it applies to the
   * filtered delay.
   */
  empty: number;
  /**
   * How far the flows' own bursts scatter delays above the filtered delay. Any more is taken for the path's
   * jitter.
   */
  scatter: number;
  /** This much is taken off every filtered delay. */
  slack: number;
}

export const TUNINGS = {
  /** For senders that adapt to the rate. */
  smooth: { reference: 10, empty: 5, scatter: 6, slack: 0 },
  /**
   * For bulk data. A window's bursts add a queue that the filter hides, so the target beneath them is lower.
   */
  bursty: { reference: 4, empty: 1.5, scatter: 12, slack: 0 },
  /** For layered video, which never runs at the path's exact limit, so that a slight delay is only noise. */
  layered: { reference: 10, empty: 5, scatter: 6, slack: 10 },
} satisfies Record<string, Tuning>;
