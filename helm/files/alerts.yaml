# Generated from deploy/monitoring by npm run monitoring.
groups:
  - name: weir
    rules:
      - alert: WeirDown
        expr: up{job="weir"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."
          action: Check the process and its log. If /healthz answers, Prometheus has the wrong token.
      - alert: WeirAbsent
        expr: absent(up{job="weir"})
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Prometheus knows of no Weir server.
          action: Check that servers are scheduled, and that service discovery finds them under this job name.
      - alert: WeirWorkerDown
        expr: weir_worker_up{job="weir"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: Worker {{ $labels.worker }} of {{ $labels.instance }} keeps crashing, and its rooms are silent.
          action: Find the cause in the log. Delete the room that provokes it, or drain the server.
      - alert: WeirWorkerFaults
        expr: sum by (instance) (increase(weir_worker_crashes_total{job="weir"}[5m])) > 0 or sum by (instance) (increase(weir_worker_errors_total{job="weir"}[5m])) > 0
        labels:
          severity: warning
        annotations:
          summary: A worker of {{ $labels.instance }} crashed or threw an exception.
          action: This is a bug. Report it with the stack trace from the log.
      - alert: WeirWithoutAddon
        expr: weir_build_info{native="false", job="weir"}
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} runs without the native addon: ECN, SRTP and WebRTC are off."
          action: The start of the log says why. Install g++, build again and restart.
      - alert: WeirWorkerSaturated
        expr: avg_over_time(weir_worker_load_ratio{job="weir"}[5m]) > 0.85
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Worker {{ $labels.worker }} of {{ $labels.instance }} is {{ $value | humanizePercentage }} busy.
          action: Add servers if all workers are busy. If only this one is, look for a very large room.
      - alert: WeirForwardingSlow
        expr: (histogram_quantile(0.99, sum by (le, instance) (rate(weir_forwarding_delay_seconds_bucket{job="weir"}[5m]))) >= 0) > 0.02
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} holds one packet in a hundred for over 20 ms."
          action: "Give each worker a whole core: remove CPU limits and busy neighbours, or lower --workers."
      - alert: WeirKernelDrops
        expr: sum by (instance) (rate(weir_kernel_dropped_packets_total{job="weir"}[5m])) > 10
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The kernel of {{ $labels.instance }} discards packets before Weir reads them.
          action: Raise net.core.rmem_max and restart. If workers are busy as well, add servers.
      - alert: WeirSendErrors
        expr: sum by (instance, reason) (rate(weir_send_errors_total{job="weir"}[5m])) > 10
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The kernel of {{ $labels.instance }} refuses to send packets: {{ $labels.reason }}."
          action: For buffer-full, check the link and net.core.wmem_max. Otherwise check routes and the firewall.
      - alert: WeirPacketLoss
        expr: sum by (instance, direction) (rate(weir_lost_packets_total{job="weir"}[5m])) / (sum by (instance, direction) (rate(weir_packets_total{kind!="rtcp", job="weir"}[5m])) > 500) > 0.05
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} loses {{ $value | humanizePercentage }} of RTP on the way {{ $labels.direction }}."
          action: Compare legs' statistics. If all of them lose packets, the server's own link is full or faulty.
      - alert: WeirCongestionMarks
        expr: sum by (instance) (rate(weir_ecn_packets_total{direction="in", mark="ce", job="weir"}[5m])) / (sum by (instance) (rate(weir_ecn_packets_total{direction="in", mark!="not-ect", job="weir"}[5m])) > 500) > 0.2
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of ECN-capable RTP reaches {{ $labels.instance }} marked CE."
          action: A queue on the way in stays full. Add capacity there, or find senders that ignore feedback.
      - alert: WeirFirstPictureSlow
        expr: (histogram_quantile(0.9, sum by (le, instance) (rate(weir_viewer_first_picture_seconds_bucket{job="weir"}[5m]))) >= 0) > 2 and sum by (instance) (increase(weir_viewer_first_picture_seconds_count{job="weir"}[5m])) > 20
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: One viewer in ten on {{ $labels.instance }} waits over 2 s for a first picture.
          action: Find senders that ignore key-frame requests, and give them a shorter key-frame interval.
      - alert: WeirVideoPaused
        expr: sum by (instance) (rate(weir_viewer_video_seconds_total{state="congested", job="weir"}[5m])) / (sum by (instance) (rate(weir_viewer_video_seconds_total{job="weir"}[5m])) > 20) > 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} pauses {{ $value | humanizePercentage }} of wanted video for congestion."
          action: If many legs are limited, the server's own link is full. Otherwise publish simulcast, or set lastN.
      - alert: WeirLossAfterRepair
        expr: sum by (instance) (rate(weir_viewer_unrepaired_packets_total{job="weir"}[5m])) / (sum by (instance) (rate(weir_viewer_packets_total{job="weir"}[5m])) > 500) > 0.01
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Viewers of {{ $labels.instance }} lack {{ $value | humanizePercentage }} of video packets after repair.
          action: Check that viewers negotiate NACK, and look for missing or limited in weir_nacked_packets_total.
      - alert: WeirMixingLate
        expr: sum by (instance) (rate(weir_audio_late_frames_total{job="weir"}[5m])) / (sum by (instance) (rate(weir_audio_frames_total{job="weir"}[5m])) > 0) > 0.01
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} mixes {{ $value | humanizePercentage }} of audio frames late."
          action: Listeners hear gaps. Put fewer mixer rooms on the server, or give it more cores.
      - alert: WeirMediaLoop
        expr: sum by (instance) (rate(weir_dropped_packets_total{reason="loop", job="weir"}[5m])) > 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Packets that {{ $labels.instance }} forwarded are coming back to it.
          action: Find the leg in the loop.detected event or by its drops, and remove it.
      - alert: WeirStorageDown
        expr: weir_state_up{job="weir"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot store changes, and refuses them. Media flows on."
          action: Bring Redis back, or free the disk of the state folder. Do not restart Weir meanwhile.
      - alert: WeirNodeUnreachable
        expr: weir_cluster_peers{state="unreachable", job="weir"} > 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot reach another node, and refuses requests for its rooms."
          action: Find the node in GET /v1/nodes. Check its --advertise, its state secret and the network between them.
      - alert: WeirNodeBusy
        expr: avg_over_time(weir_cluster_peers{state="busy", job="weir"}[10m]) > 0.1
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} keeps finding the control thread of another node blocked."
          action: Find the busy node in GET /v1/nodes, and give it more CPU or drain it. A stall of 30 s loses its calls.
      - alert: WeirRoomsMoved
        expr: increase(weir_cluster_room_moves_total{direction="out", job="weir"}[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} lost its lease while it ran, and its rooms were taken."
          action: Look for a stall of its process, or of its way to Redis, of more than 4 s.
      - alert: WeirMovesFailing
        expr: sum by (instance) (increase(weir_cluster_leg_moves_total{outcome="lost", job="weir"}[5m])) > 0
        labels:
          severity: warning
        annotations:
          summary: Legs in rooms of {{ $labels.instance }} were lost while moving off a draining node.
          action: Have the application act on leg.moving, or raise --drain-timeout to the length of your calls.
      - alert: WeirRecordsSetAside
        expr: weir_state_records_set_aside_total{job="weir"} > 0 unless weir_state_records_set_aside_total{job="weir"} offset 1h > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} could not read {{ $value }} stored records."
          action: The log names them. Create those rooms or legs again, and check the disk or the state secret.
      - alert: WeirWebhookFailing
        expr: sum by (instance) (rate(weir_webhook_failures_total{job="weir"}[5m])) > 0 and sum by (instance) (weir_webhook_waiting_events{job="weir"}) > 0
        for: 6m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot deliver events to the webhook."
          action: The log has the cause. Mend the receiver soon, as events expire after 15 minutes.
      - alert: WeirWebhookEventsLost
        expr: sum by (instance) (increase(weir_webhook_events_total{outcome!="delivered", job="weir"}[5m])) > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has dropped events that the webhook never got."
          action: Mend the receiver, or make it answer sooner. Then list rooms and legs to catch up.
      - alert: WeirCertificateExpiring
        expr: (weir_tls_certificate_expiry_timestamp_seconds{job="weir"} > 0) - time() < 7 * 86400
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The certificate of {{ $labels.instance }} expires in {{ $value | humanizeDuration }}.
          action: Renew it. Weir reads the new files with no restart.
      - alert: WeirCertificateUnusable
        expr: weir_tls_reload_failed{job="weir"} == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot use its TLS files, and serves an earlier certificate."
          action: The log has the cause. Mend the files before a restart, which would fail.
      - alert: WeirNgFailing
        expr: sum by (instance) (rate(weir_ng_commands_total{result=~"error|load limit", command=~"offer|answer", job="weir"}[5m])) / (sum by (instance) (rate(weir_ng_commands_total{command=~"offer|answer", job="weir"}[5m])) > 0) > 0.05
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} refuses {{ $value | humanizePercentage }} of offers and answers over ng."
          action: The proxy's log has each reply's reason. For load limit, add ports or servers.
      - alert: WeirRecordingFailed
        expr: sum by (instance, reason) (increase(weir_recording_failures_total{job="weir"}[5m])) > 0
        labels:
          severity: critical
        annotations:
          summary: "A recording on {{ $labels.instance }} has failed: {{ $labels.reason }}."
          action: Free or replace the disk of --recordings, and start the recording again.
      - alert: WeirTcpConnectionsRefused
        expr: sum by (instance) (rate(weir_tcp_refused_total{reason="too-many", job="weir"}[5m])) > 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} turns away ICE connections over TCP, as too many are waiting."
          action: Find the hosts that flood --tcp-port, and filter them ahead of Weir.
      - alert: WeirApiFailing
        expr: sum by (instance) (rate(weir_http_request_duration_seconds_count{status=~"5..", operation!~"get(Health|Readiness|Metrics)", job="weir"}[5m])) / (sum by (instance) (rate(weir_http_request_duration_seconds_count{operation!~"get(Health|Readiness|Metrics)", job="weir"}[5m])) > 0) > 0.05
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} fails {{ $value | humanizePercentage }} of API requests."
          action: "A 503's detail names what is short: ports, a limit, a worker or storage. A 500 is in the log."
