import { dropReasons } from '../../base/drops.ts';
import { counter, gauge, histogram } from '../../base/meter.ts';
import { BREAKERS } from '../../congestion/circuit-breakers.ts';

export const FEEDBACK_KINDS = ['ccfb', 'transport-cc', 'remb', 'reports'] as const;
export type FeedbackKind = (typeof FEEDBACK_KINDS)[number];

export const L4S_RESPONSES = ['scalable', 'classic'] as const;

export const DROP = dropReasons('pacer-overflow');

const DELAYS = [0.005, 0.01, 0.025, 0.05, 0.1, 0.2, 0.4];

export const CONGESTED = gauge('weir_congested_legs', 'Legs whose sending rate is being held down.', {
  state: ['limited', 'silent', 'tripped'],
});
export const L4S_LEGS = gauge(
  'weir_l4s_legs',
  'Legs that may be sent ECT(1), by their response to CE marks.',
  { response: L4S_RESPONSES },
);
export const REPORTED = counter(
  'weir_reported_packets_total',
  'Packets that per-packet feedback has covered, by what became of them.',
  { result: ['delivered', 'marked', 'lost'] },
);
export const TARGET = histogram(
  'weir_congestion_target_bytes_per_second',
  'The rate allowed on congested legs, sampled ten times a second.',
  [8000, 16_000, 32_000, 64_000, 125_000, 250_000, 500_000, 1_000_000, 2_000_000],
);
export const QUEUING = histogram(
  'weir_queuing_delay_seconds',
  'Queuing on the way to endpoints, sampled at each per-packet feedback.',
  DELAYS,
);
export const PACING = histogram(
  'weir_pacer_delay_seconds',
  "The wait in Weir's own queue on congested legs, sampled ten times a second.",
  DELAYS,
);
export const FEEDBACK = counter('weir_congestion_feedback_total', 'Feedback on what Weir sends, by kind.', {
  kind: FEEDBACK_KINDS,
});
export const PROBES = counter(
  'weir_probe_packets_total',
  'Padding sent to find out whether a link has room.',
);
export const LOSS_TRIALS = counter(
  'weir_loss_trials_total',
  'Trials of whether loss without a queue follows the rate, by the cause found.',
  { cause: ['limit', 'background'] },
);
export const MARKED = counter(
  'weir_pacer_marked_packets_total',
  "Packets marked CE for their wait in Weir's queue.",
);
export const TRIPS = counter('weir_circuit_breaker_trips_total', 'Circuit breakers that tripped.', {
  breaker: BREAKERS,
});
export const PAUSED_ROUTES = gauge('weir_congestion_paused_routes', 'Video routes paused for lack of room.');
