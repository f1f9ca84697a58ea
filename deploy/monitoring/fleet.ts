import { dashboard, figure, graph, increase, quantile, rate, select, total } from './panels.ts';

export const fleet = dashboard('fleet', 'fleet overview', [
  [
    figure('Servers', 'Servers that answered the last scrape.', 'short', total('weir_build_info')),
    figure('Workers', 'Media threads that are running.', 'short', total('weir_worker_up')),
    figure('Rooms', 'Open rooms.', 'short', total('weir_rooms')),
    figure('Legs', 'Open legs.', 'short', total('weir_legs')),
    figure('Sending', 'RTP and RTCP.', 'bps', `8 * ${rate('weir_bytes_total{direction="out"}')}`),
    figure(
      'Busiest worker',
      'Packets begin to wait as this nears 100%.',
      'percentunit',
      `max(${select('weir_worker_load_ratio')})`,
    ),
  ],
  [
    graph('Rooms', 'By mode.', 'short', { '{{mode}}': total('weir_rooms', 'mode') }),
    graph('Legs', 'By kind.', 'short', { '{{kind}}': total('weir_legs', 'kind') }),
    graph(
      'ICE over TCP',
      'Connections of browsers that cannot use UDP, and those closed unserved.',
      'short',
      {
        open: total('weir_tcp_connections'),
        '{{reason}}': increase('weir_tcp_refused_total', 'reason'),
      },
    ),
    graph('Streams and routes', 'SSRCs that Weir receives, and sends.', 'short', {
      '{{kind}} streams': total('weir_streams', 'kind'),
      '{{kind}} routes': total('weir_routes', 'kind'),
    }),
  ],
  [
    graph('Packets', 'RTP and RTCP.', 'pps', { '{{direction}}': rate('weir_packets_total', 'direction') }),
    graph('Bit rate', 'Without IP, UDP and SRTP overhead.', 'bps', {
      '{{kind}} {{direction}}': `8 * ${rate('weir_bytes_total', 'direction, kind')}`,
    }),
    graph('Forwarding delay', "From a packet's arrival until the kernel has taken its copies.", 's', {
      median: quantile(0.5, 'weir_forwarding_delay_seconds'),
      p99: quantile(0.99, 'weir_forwarding_delay_seconds'),
    }),
  ],
  [
    graph('Worker load', "The share of time that each server's busiest worker is busy.", 'percentunit', {
      '{{instance}}': `max by (instance) (${select('weir_worker_load_ratio')})`,
    }),
    graph('CPU', 'Cores in use.', 'short', {
      '{{instance}}': rate('weir_process_cpu_seconds_total', 'instance'),
    }),
    graph('Memory', 'Resident.', 'bytes', {
      '{{instance}}': total('weir_process_resident_memory_bytes', 'instance'),
    }),
  ],
  [
    graph('Drops', "The commonest reasons. A leg's own drops are in its statistics.", 'pps', {
      '{{reason}}': `topk(8, ${rate('weir_dropped_packets_total', 'reason')})`,
    }),
    graph('Kernel drops', 'Packets lost in this host, and not in the network.', 'pps', {
      receiving: rate('weir_kernel_dropped_packets_total'),
      'sending: {{reason}}': rate('weir_send_errors_total', 'reason'),
    }),
    graph('Worker faults', 'Each is a bug, and is in the log.', 'cps', {
      crashes: rate('weir_worker_crashes_total'),
      exceptions: rate('weir_worker_errors_total'),
    }),
  ],
  [
    graph('Stored state', 'Changes are written before the API acknowledges them.', 'cps', {
      writes: rate('weir_state_writes_total'),
      failures: rate('weir_state_write_failures_total'),
    }),
    graph(
      'Server states',
      'How many servers are in each state, and the stored records that were unreadable.',
      'short',
      {
        storing: total('weir_state_up'),
        'secure legs restorable': total('weir_state_restorable'),
        draining: total('weir_draining'),
        'TLS files unusable': total('weir_tls_reload_failed'),
        'records set aside': total('weir_state_records_set_aside_total'),
      },
    ),
    graph('Overload', 'Workers that refuse new legs, and legs whose video is shed.', 'short', {
      workers: total('weir_overloaded_workers'),
      'shed legs': total('weir_shed_legs'),
    }),
    graph('Batches', 'Batches of packets, and sends that used UDP segmentation, with their packets.', 'cps', {
      'batches {{direction}}': rate('weir_batches_total', 'direction'),
      'segmented sends': rate('weir_segmented_sends_total'),
      'segmented packets': rate('weir_segmented_packets_total'),
    }),
  ],
  [
    graph('Cluster', 'The other nodes, as each server sees them. All should be reachable.', 'short', {
      '{{instance}} {{state}}': total('weir_cluster_peers', 'instance, state'),
    }),
    graph('Failovers', 'Rooms taken from a lost node (in) or given up (out), and lost relays.', 'short', {
      'rooms {{direction}}': increase('weir_cluster_room_moves_total', 'direction'),
      relays: increase('weir_cascade_relays_lost_total'),
    }),
    graph('Cascade trunks', 'Each joins two relays of a room, and is counted at both ends.', 'short', {
      '{{instance}}': total('weir_cascade_links', 'instance'),
    }),
    graph('Cascade packets', 'RTP on those trunks. What goes out and does not come in is lost.', 'pps', {
      '{{direction}}': rate('weir_cascade_packets_total', 'direction'),
    }),
  ],
  [
    graph(
      'Drains',
      'Rooms handed to a node (in) or by it (out), and moves of legs by how they ended.',
      'short',
      {
        'rooms {{direction}}': increase('weir_cluster_handovers_total', 'direction'),
        'legs {{outcome}}': increase('weir_cluster_leg_moves_total', 'outcome'),
      },
    ),
    graph(
      'Legs yet to move',
      'Legs that were asked to leave a draining node. A plain leg needs new SDP.',
      'short',
      {
        '{{instance}}': total('weir_cluster_moving_legs', 'instance'),
      },
    ),
  ],
  [
    graph('API requests', 'By status.', 'reqps', {
      '{{status}}': rate('weir_http_request_duration_seconds_count', 'status'),
    }),
    graph('API latency', 'The 99th percentile. Captures, which are long by design, are left out.', 's', {
      '{{operation}}': quantile(
        0.99,
        'weir_http_request_duration_seconds{operation!="captureLeg"}',
        'operation',
      ),
    }),
    graph('Versions', 'Servers by version, and by whether they have the native addon.', 'short', {
      '{{version}}, native {{native}}': total('weir_build_info', 'version, native'),
    }),
  ],
]);
