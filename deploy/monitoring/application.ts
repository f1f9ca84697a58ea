import { dashboard, graph, increase, rate, select, total } from './panels.ts';

export const application = dashboard('application', 'applications and telephony', [
  [
    graph('Joins refused', 'Signalling, WHIP and WHEP requests that their token did not allow.', 'short', {
      '{{reason}}': increase('weir_join_denials_total', 'reason'),
    }),
    graph(
      'Sockets cut off',
      "Guests' signalling sockets at a limit, and event readers that fell behind.",
      'short',
      {
        '{{reason}}': increase('weir_signalling_sockets_dropped_total', 'reason'),
        'event readers': increase('weir_event_readers_dropped_total'),
      },
    ),
    graph('Certificates', 'The time until each HTTPS certificate expires. 0 without HTTPS.', 's', {
      '{{instance}}': `clamp_min(${select('weir_tls_certificate_expiry_timestamp_seconds')} - time(), 0)`,
    }),
  ],
  [
    graph(
      'Webhook events',
      'By how they ended. Expired and overflowed ones never reached the application.',
      'cps',
      {
        '{{outcome}}': rate('weir_webhook_events_total', 'outcome'),
        'failed requests': rate('weir_webhook_failures_total'),
      },
    ),
    graph('Webhook queue', 'Events that are not yet delivered.', 'short', {
      '{{instance}}': total('weir_webhook_waiting_events', 'instance'),
    }),
  ],
  [
    graph('Recordings', 'Those being written, and those that a failure ended.', 'short', {
      running: total('weir_recordings'),
      '{{reason}}': increase('weir_recording_failures_total', 'reason'),
    }),
    graph('Recorded data', 'Bytes written each second.', 'bytes', {
      '{{instance}}': rate('weir_recording_bytes_total', 'instance'),
    }),
    graph('Frames not recorded', 'Video frames that were incomplete, or came before a key frame.', 'cps', {
      frames: rate('weir_recording_dropped_frames_total'),
    }),
  ],
  [
    graph('SIP calls', 'Calls that a proxy has set up over the ng protocol.', 'short', {
      '{{instance}}': total('weir_ng_calls', 'instance'),
    }),
    graph('ng commands', 'By result, and datagrams that got no reply.', 'cps', {
      '{{result}}': rate('weir_ng_commands_total', 'result'),
      'dropped: {{reason}}': rate('weir_ng_dropped_total', 'reason'),
    }),
    graph('Digits and fax', 'DTMF digits, and datagrams relayed unread, such as T.38.', 'cps', {
      'digits {{direction}}': rate('weir_dtmf_digits_total', 'direction'),
      datagrams: rate('weir_opaque_packets_total'),
    }),
  ],
  [
    graph('Data channels', 'Those that are open, and those that closed or were refused.', 'short', {
      open: total('weir_data_channels'),
      closed: increase('weir_data_channels_closed_total'),
      refused: increase('weir_data_channels_refused_total'),
    }),
    graph('Data messages', 'Messages relayed between browsers, and SCTP chunks sent again.', 'cps', {
      '{{direction}}': rate('weir_data_messages_total', 'direction'),
      retransmissions: rate('weir_sctp_retransmissions_total'),
    }),
    graph('Data channel traffic', 'The bytes of those messages.', 'bps', {
      '{{direction}}': `8 * ${rate('weir_data_bytes_total', 'direction')}`,
    }),
  ],
]);
