import { queriesOver, share } from './promql.ts';

/** The chart narrows this matcher to one release, so every selector must have it. */
const { select, rate, total, increase, quantile } = queriesOver('job="weir"', '5m');

const SERVER = 'instance';
/** Below this many packets a second, a share is one call's bad luck. */
const ENOUGH_PACKETS = 500;
/** The same for videos being watched, and for videos begun in the window. */
const ENOUGH_VIDEOS = 20;

interface Alert {
  expr: string;
  for?: string;
  severity: 'critical' | 'warning';
  summary: string;
  action: string;
}

const alerts: Record<string, Alert> = {
  WeirDown: {
    expr: `${select('up')} == 0`,
    for: '2m',
    severity: 'critical',
    summary: '{{ $labels.instance }} cannot be scraped.',
    action: 'Check the process and its log. If /healthz answers, Prometheus has the wrong token.',
  },
  WeirAbsent: {
    expr: `absent(${select('up')})`,
    for: '5m',
    severity: 'critical',
    summary: 'Prometheus knows of no Weir server.',
    action: 'Check that servers are scheduled, and that service discovery finds them under this job name.',
  },
  WeirWorkerDown: {
    expr: `${select('weir_worker_up')} == 0`,
    for: '1m',
    severity: 'critical',
    summary:
      'Worker {{ $labels.worker }} of {{ $labels.instance }} keeps crashing, and its rooms are silent.',
    action: 'Find the cause in the log. Delete the room that provokes it, or drain the server.',
  },
  WeirWorkerFaults: {
    expr: `${increase('weir_worker_crashes_total', SERVER)} > 0 or ${increase('weir_worker_errors_total', SERVER)} > 0`,
    severity: 'warning',
    summary: 'A worker of {{ $labels.instance }} crashed or threw an exception.',
    action: 'This is a bug. Report it with the stack trace from the log.',
  },
  WeirWithoutAddon: {
    expr: select('weir_build_info{native="false"}'),
    for: '5m',
    severity: 'warning',
    summary: '{{ $labels.instance }} runs without the native addon: ECN, SRTP and WebRTC are off.',
    action: 'The start of the log says why. Install g++, build again and restart.',
  },
  WeirWorkerSaturated: {
    expr: `avg_over_time(${select('weir_worker_load_ratio')}[5m]) > 0.85`,
    for: '5m',
    severity: 'warning',
    summary:
      'Worker {{ $labels.worker }} of {{ $labels.instance }} is {{ $value | humanizePercentage }} busy.',
    action: 'Add servers if all workers are busy. If only this one is, look for a very large room.',
  },
  WeirForwardingSlow: {
    expr: `(${quantile(0.99, 'weir_forwarding_delay_seconds', SERVER)}) > 0.02`,
    for: '10m',
    severity: 'warning',
    summary: '{{ $labels.instance }} holds one packet in a hundred for over 20 ms.',
    action: 'Give each worker a whole core: remove CPU limits and busy neighbours, or lower --workers.',
  },
  WeirKernelDrops: {
    expr: `${rate('weir_kernel_dropped_packets_total', SERVER)} > 10`,
    for: '5m',
    severity: 'warning',
    summary: 'The kernel of {{ $labels.instance }} discards packets before Weir reads them.',
    action: 'Raise net.core.rmem_max and restart. If workers are busy as well, add servers.',
  },
  WeirSendErrors: {
    expr: `${rate('weir_send_errors_total', `${SERVER}, reason`)} > 10`,
    for: '5m',
    severity: 'warning',
    summary: 'The kernel of {{ $labels.instance }} refuses to send packets: {{ $labels.reason }}.',
    action: 'For buffer-full, check the link and net.core.wmem_max. Otherwise check routes and the firewall.',
  },
  WeirPacketLoss: {
    expr: `${share(
      rate('weir_lost_packets_total', `${SERVER}, direction`),
      rate('weir_packets_total{kind!="rtcp"}', `${SERVER}, direction`),
      ENOUGH_PACKETS,
    )} > 0.05`,
    for: '10m',
    severity: 'warning',
    summary:
      '{{ $labels.instance }} loses {{ $value | humanizePercentage }} of RTP on the way {{ $labels.direction }}.',
    action: "Compare legs' statistics. If all of them lose packets, the server's own link is full or faulty.",
  },
  WeirCongestionMarks: {
    expr: `${share(
      rate('weir_ecn_packets_total{direction="in", mark="ce"}', SERVER),
      rate('weir_ecn_packets_total{direction="in", mark!="not-ect"}', SERVER),
      ENOUGH_PACKETS,
    )} > 0.2`,
    for: '10m',
    severity: 'warning',
    summary: '{{ $value | humanizePercentage }} of ECN-capable RTP reaches {{ $labels.instance }} marked CE.',
    action: 'A queue on the way in stays full. Add capacity there, or find senders that ignore feedback.',
  },
  WeirFirstPictureSlow: {
    expr: `(${quantile(0.9, 'weir_viewer_first_picture_seconds', SERVER)}) > 2 and ${increase('weir_viewer_first_picture_seconds_count', SERVER)} > ${ENOUGH_VIDEOS}`,
    for: '10m',
    severity: 'warning',
    summary: 'One viewer in ten on {{ $labels.instance }} waits over 2 s for a first picture.',
    action: 'Find senders that ignore key-frame requests, and give them a shorter key-frame interval.',
  },
  WeirVideoPaused: {
    expr: `${share(
      rate('weir_viewer_video_seconds_total{state="congested"}', SERVER),
      rate('weir_viewer_video_seconds_total', SERVER),
      ENOUGH_VIDEOS,
    )} > 0.1`,
    for: '10m',
    severity: 'warning',
    summary:
      '{{ $labels.instance }} pauses {{ $value | humanizePercentage }} of wanted video for congestion.',
    action:
      "If many legs are limited, the server's own link is full. Otherwise publish simulcast, or set lastN.",
  },
  WeirLossAfterRepair: {
    expr: `${share(
      rate('weir_viewer_unrepaired_packets_total', SERVER),
      rate('weir_viewer_packets_total', SERVER),
      ENOUGH_PACKETS,
    )} > 0.01`,
    for: '10m',
    severity: 'warning',
    summary:
      'Viewers of {{ $labels.instance }} lack {{ $value | humanizePercentage }} of video packets after repair.',
    action:
      'Check that viewers negotiate NACK, and look for missing or limited in weir_nacked_packets_total.',
  },
  WeirMixingLate: {
    expr: `${share(rate('weir_audio_late_frames_total', SERVER), rate('weir_audio_frames_total', SERVER))} > 0.01`,
    for: '5m',
    severity: 'warning',
    summary: '{{ $labels.instance }} mixes {{ $value | humanizePercentage }} of audio frames late.',
    action: 'Listeners hear gaps. Put fewer mixer rooms on the server, or give it more cores.',
  },
  WeirMediaLoop: {
    expr: `${rate('weir_dropped_packets_total{reason="loop"}', SERVER)} > 1`,
    for: '10m',
    severity: 'warning',
    summary: 'Packets that {{ $labels.instance }} forwarded are coming back to it.',
    action: 'Find the leg in the loop.detected event or by its drops, and remove it.',
  },
  WeirStorageDown: {
    expr: `${select('weir_state_up')} == 0`,
    for: '1m',
    severity: 'critical',
    summary: '{{ $labels.instance }} cannot store changes, and refuses them. Media flows on.',
    action: 'Bring Redis back, or free the disk of the state folder. Do not restart Weir meanwhile.',
  },
  WeirNodeUnreachable: {
    expr: `${select('weir_cluster_peers{state="unreachable"}')} > 0`,
    for: '1m',
    severity: 'critical',
    summary: '{{ $labels.instance }} cannot reach another node, and refuses requests for its rooms.',
    action:
      'Find the node in GET /v1/nodes. Check its --advertise, its state secret and the network between them.',
  },
  WeirNodeBusy: {
    // A node loses its lease after 30 s in this state, so what lasts is a series of stalls.
    expr: `avg_over_time(${select('weir_cluster_peers{state="busy"}')}[10m]) > 0.1`,
    for: '2m',
    severity: 'warning',
    summary: '{{ $labels.instance }} keeps finding the control thread of another node blocked.',
    action:
      'Find the busy node in GET /v1/nodes, and give it more CPU or drain it. A stall of 30 s loses its calls.',
  },
  WeirRoomsMoved: {
    expr: `increase(${select('weir_cluster_room_moves_total{direction="out"}')}[10m]) > 0`,
    severity: 'warning',
    summary: '{{ $labels.instance }} lost its lease while it ran, and its rooms were taken.',
    action: 'Look for a stall of its process, or of its way to Redis, of more than 4 s.',
  },
  WeirMovesFailing: {
    expr: `${increase('weir_cluster_leg_moves_total{outcome="lost"}', SERVER)} > 0`,
    severity: 'warning',
    summary: 'Legs in rooms of {{ $labels.instance }} were lost while moving off a draining node.',
    action: 'Have the application act on leg.moving, or raise --drain-timeout to the length of your calls.',
  },
  WeirRecordsSetAside: {
    // They are found at the start, so the counter is never seen to rise.
    expr: `${select('weir_state_records_set_aside_total')} > 0 unless ${select('weir_state_records_set_aside_total')} offset 1h > 0`,
    severity: 'warning',
    summary: '{{ $labels.instance }} could not read {{ $value }} stored records.',
    action: 'The log names them. Create those rooms or legs again, and check the disk or the state secret.',
  },
  WeirWebhookFailing: {
    expr: `${rate('weir_webhook_failures_total', SERVER)} > 0 and ${total('weir_webhook_waiting_events', SERVER)} > 0`,
    for: '6m',
    severity: 'warning',
    summary: '{{ $labels.instance }} cannot deliver events to the webhook.',
    action: 'The log has the cause. Mend the receiver soon, as events expire after 15 minutes.',
  },
  WeirWebhookEventsLost: {
    expr: `${increase('weir_webhook_events_total{outcome!="delivered"}', SERVER)} > 0`,
    severity: 'critical',
    summary: '{{ $labels.instance }} has dropped events that the webhook never got.',
    action: 'Mend the receiver, or make it answer sooner. Then list rooms and legs to catch up.',
  },
  WeirCertificateExpiring: {
    expr: `(${select('weir_tls_certificate_expiry_timestamp_seconds')} > 0) - time() < 7 * 86400`,
    for: '10m',
    severity: 'warning',
    summary: 'The certificate of {{ $labels.instance }} expires in {{ $value | humanizeDuration }}.',
    action: 'Renew it. Weir reads the new files with no restart.',
  },
  WeirCertificateUnusable: {
    expr: `${select('weir_tls_reload_failed')} == 1`,
    for: '5m',
    severity: 'warning',
    summary: '{{ $labels.instance }} cannot use its TLS files, and serves an earlier certificate.',
    action: 'The log has the cause. Mend the files before a restart, which would fail.',
  },
  WeirNgFailing: {
    expr: `${share(rate('weir_ng_commands_total{result=~"error|load limit", command=~"offer|answer"}', SERVER), rate('weir_ng_commands_total{command=~"offer|answer"}', SERVER))} > 0.05`,
    for: '5m',
    severity: 'critical',
    summary:
      '{{ $labels.instance }} refuses {{ $value | humanizePercentage }} of offers and answers over ng.',
    action: "The proxy's log has each reply's reason. For load limit, add ports or servers.",
  },
  WeirRecordingFailed: {
    expr: `${increase('weir_recording_failures_total', `${SERVER}, reason`)} > 0`,
    severity: 'critical',
    summary: 'A recording on {{ $labels.instance }} has failed: {{ $labels.reason }}.',
    action: 'Free or replace the disk of --recordings, and start the recording again.',
  },
  WeirTcpConnectionsRefused: {
    expr: `${rate('weir_tcp_refused_total{reason="too-many"}', SERVER)} > 1`,
    for: '5m',
    severity: 'warning',
    summary: '{{ $labels.instance }} turns away ICE connections over TCP, as too many are waiting.',
    action: 'Find the hosts that flood --tcp-port, and filter them ahead of Weir.',
  },
  WeirApiFailing: {
    expr: `${share(
      rate(
        'weir_http_request_duration_seconds_count{status=~"5..", operation!~"get(Health|Readiness|Metrics)"}',
        SERVER,
      ),
      rate('weir_http_request_duration_seconds_count{operation!~"get(Health|Readiness|Metrics)"}', SERVER),
    )} > 0.05`,
    for: '5m',
    severity: 'critical',
    summary: '{{ $labels.instance }} fails {{ $value | humanizePercentage }} of API requests.',
    action: "A 503's detail names what is short: ports, a limit, a worker or storage. A 500 is in the log.",
  },
};

export const rules = {
  groups: [
    {
      name: 'weir',
      rules: Object.entries(alerts).map(([alert, { severity, summary, action, ...condition }]) => ({
        alert,
        ...condition,
        labels: { severity },
        annotations: { summary, action },
      })),
    },
  ],
};
