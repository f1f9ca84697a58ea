import { dashboard, graph, quantile, rate, total } from './panels.ts';
import { share } from './promql.ts';

const lost = (direction: string): string => rate(`weir_lost_packets_total{direction="${direction}"}`, 'kind');
const packets = (direction: string): string => rate(`weir_packets_total{direction="${direction}"}`, 'kind');

const viewing = (states: string): string => rate(`weir_viewer_video_seconds_total{state=~"${states}"}`);

export const quality = dashboard('quality', 'media quality', [
  [
    graph(
      'Time to first picture',
      'From when a connected viewer wants a video until its key frame is sent.',
      's',
      {
        median: quantile(0.5, 'weir_viewer_first_picture_seconds'),
        p95: quantile(0.95, 'weir_viewer_first_picture_seconds'),
      },
    ),
    graph(
      'Video paused',
      'The share of viewing time with no video: for congestion, or waiting for a key frame.',
      'percentunit',
      {
        congested: share(viewing('congested'), viewing('.+')),
        waiting: share(viewing('waiting'), viewing('.+')),
      },
    ),
    graph(
      'Loss after repair',
      'Video packets that viewers reported lost and were not sent again.',
      'percentunit',
      {
        unrepaired: share(rate('weir_viewer_unrepaired_packets_total'), rate('weir_viewer_packets_total')),
      },
    ),
  ],
  [
    graph('Loss', 'Measured on the way in, and as receivers report it on the way out.', 'percentunit', {
      '{{kind}} in': share(lost('in'), `${packets('in')} + ${lost('in')}`),
      '{{kind}} out': share(lost('out'), packets('out')),
    }),
    graph('Jitter', 'The 95th percentile of interarrival jitter (RFC 3550).', 's', {
      '{{kind}} {{direction}}': quantile(0.95, 'weir_jitter_seconds', 'direction, kind'),
    }),
    graph('Round trip', 'Between Weir and endpoints, measured by RTCP.', 's', {
      median: quantile(0.5, 'weir_round_trip_seconds'),
      p95: quantile(0.95, 'weir_round_trip_seconds'),
    }),
  ],
  [
    graph('Repair on the way in', 'Missing packets that Weir asked senders for.', 'pps', {
      '{{outcome}}': rate('weir_recovery_packets_total', 'outcome'),
    }),
    graph('Repair on the way out', 'Packets that receivers asked Weir for.', 'pps', {
      '{{outcome}}': rate('weir_nacked_packets_total', 'outcome'),
    }),
    graph('Redundant audio', 'Packets that repeat earlier ones (RED).', 'pps', {
      '{{direction}}': rate('weir_red_packets_total', 'direction'),
    }),
    graph('Fate at receivers', 'From extended reports (RTCP XR).', 'pps', {
      '{{fate}}': rate('weir_xr_packets_total', 'fate'),
    }),
  ],
  [
    graph(
      'Key frame replays',
      'Viewers that were started from kept video, with no request to the sender.',
      'cps',
      {
        replays: rate('weir_key_frame_replays_total'),
      },
    ),
    graph('Key frame history', 'The memory that holds video since its last key frame.', 'bytes', {
      '{{instance}}': total('weir_key_frame_history_bytes', 'instance'),
    }),
  ],
  [
    graph('Video', 'Each request or switch costs a key frame.', 'cps', {
      'key frame requests': rate('weir_key_frame_requests_total'),
      'layer switches': rate('weir_layer_switches_total'),
      '{{kind}} sources replaced': rate('weir_source_replacements_total', 'kind'),
      'speaker changes': rate('weir_speaker_changes_total'),
    }),
    graph('Mixing', 'Frames of 20 ms. Late ones mean that a worker is overloaded.', 'cps', {
      frames: rate('weir_audio_frames_total'),
      late: rate('weir_audio_late_frames_total'),
      'packets decoded': rate('weir_audio_decoded_packets_total'),
    }),
    graph('Concealment', 'Seconds of sound made up each second, for lost and late packets.', 'short', {
      concealed: rate('weir_audio_concealed_seconds_total'),
    }),
    graph('Audio work', 'Encoders, and routes whose packets are merged or split.', 'short', {
      encoders: total('weir_audio_encoders'),
      'repacketised routes': total('weir_repacketised_routes'),
    }),
  ],
]);
