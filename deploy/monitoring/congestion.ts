import { dashboard, graph, quantile, rate, total } from './panels.ts';
import { share } from './promql.ts';

const marked = (marks: string): string => rate(`weir_ecn_packets_total{mark=~"${marks}"}`, 'direction');
const reported = (result: string): string => rate(`weir_reported_packets_total{result="${result}"}`);
const capable = marked('ect0|ect1|ce');

export const congestion = dashboard('congestion', 'ECN and congestion', [
  [
    graph(
      'ECN in use',
      'The share of RTP that is ECN-capable. A fall may be a path that clears the bits.',
      'percentunit',
      {
        '{{direction}}': share(capable, rate('weir_ecn_packets_total', 'direction')),
      },
    ),
    graph('Congestion experienced', 'The share of ECN-capable RTP that is marked CE.', 'percentunit', {
      '{{direction}}': share(marked('ce'), capable),
    }),
  ],
  [
    graph('Marks', 'RTP by ECN codepoint.', 'pps', {
      '{{mark}} {{direction}}': rate('weir_ecn_packets_total', 'direction, mark'),
    }),
    graph(
      'ECN reports to senders',
      'As they came, scaled for repacketising, or from Weir for a leg without ECN.',
      'cps',
      {
        '{{handling}}': rate('weir_ecn_reports_total', 'handling'),
      },
    ),
  ],
  [
    graph(
      'Congested legs',
      'Legs whose rate is held down, and video routes paused for lack of room.',
      'short',
      {
        '{{state}}': total('weir_congested_legs', 'state'),
        'paused routes': total('weir_congestion_paused_routes'),
      },
    ),
    graph('Allowed rate', 'On congested legs.', 'bps', {
      median: `8 * (${quantile(0.5, 'weir_congestion_target_bytes_per_second')})`,
      p10: `8 * (${quantile(0.1, 'weir_congestion_target_bytes_per_second')})`,
    }),
    graph('Queuing', "The 95th percentile on the way to endpoints, and in Weir's own queue.", 's', {
      network: quantile(0.95, 'weir_queuing_delay_seconds'),
      pacer: quantile(0.95, 'weir_pacer_delay_seconds'),
    }),
  ],
  [
    graph(
      'L4S legs',
      'Legs that are sent ECT(1), and those that fell back at a classic bottleneck.',
      'short',
      {
        '{{response}}': total('weir_l4s_legs', 'response'),
      },
    ),
    graph(
      'Marks and losses',
      'The shares of what Weir sends that receivers report as marked CE, and as lost.',
      'percentunit',
      {
        marked: share(reported('marked'), rate('weir_reported_packets_total')),
        lost: share(reported('lost'), rate('weir_reported_packets_total')),
      },
    ),
  ],
  [
    graph('Congestion feedback', 'What receivers tell Weir, by kind.', 'cps', {
      '{{kind}}': rate('weir_congestion_feedback_total', 'kind'),
    }),
    graph('Pacer', 'Padding sent to probe, and packets marked or dropped for their wait.', 'pps', {
      probes: rate('weir_probe_packets_total'),
      marked: rate('weir_pacer_marked_packets_total'),
      dropped: rate('weir_dropped_packets_total{reason="pacer-overflow"}'),
    }),
    graph(
      'Kinds of loss',
      'What trials found behind loss with no queue: a limit, or background loss.',
      'cps',
      {
        '{{cause}}': rate('weir_loss_trials_total', 'cause'),
      },
    ),
    graph('Circuit breakers', 'Trips (RFC 8083).', 'cps', {
      '{{breaker}}': rate('weir_circuit_breaker_trips_total', 'breaker'),
    }),
  ],
]);
