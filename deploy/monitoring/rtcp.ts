import { dashboard, graph, rate, total } from './panels.ts';
import { share } from './promql.ts';

const dropped = (reasons: string): string =>
  rate(`weir_dropped_packets_total{reason=~"${reasons}"}`, 'reason');

export const rtcp = dashboard('rtcp', 'RTCP, pause and subsessions', [
  [
    graph('RTCP datagrams', "Forwarded ones, and Weir's own.", 'pps', {
      '{{direction}}': rate('weir_packets_total{kind="rtcp"}', 'direction'),
    }),
    graph('RTCP share', 'Of all bytes. RFC 3550 recommends 5% of the session bandwidth.', 'percentunit', {
      '{{direction}}': share(
        rate('weir_bytes_total{kind="rtcp"}', 'direction'),
        rate('weir_bytes_total', 'direction'),
      ),
    }),
    graph('Reaggregation', 'Forwarded reports in each datagram that carries them.', 'short', {
      reports: share(rate('weir_rtcp_forwarded_reports_total'), rate('weir_rtcp_forwarded_datagrams_total')),
    }),
    graph('RTCP dropped', 'Malformed, or about something that the leg was not sent.', 'pps', {
      '{{reason}}': dropped('malformed-rtcp|feedback-.*|untranslatable-xr'),
    }),
  ],
  [
    graph('Paused', 'A sender is asked to pause once no route wants its stream.', 'short', {
      routes: total('weir_paused_routes'),
      streams: total('weir_paused_streams'),
      'video encodings': total('weir_inactive_encodings'),
    }),
    graph('Pause messages', 'RFC 7728 and its draft, with TMMBR and TMMBN.', 'cps', {
      '{{type}} {{direction}}': rate('weir_pause_messages_total', 'type, direction'),
    }),
    graph('Pause messages dropped', 'Malformed, not negotiated, or too frequent.', 'cps', {
      '{{reason}}': dropped('pause-.*'),
    }),
  ],
  [
    graph('Mapped SSRCs', 'Seen by a leg under another number, for a subsession or a collision.', 'short', {
      mapped: total('weir_mapped_ssrcs'),
    }),
    graph('Collisions', 'SSRCs that two sources chose.', 'cps', {
      collisions: rate('weir_ssrc_collisions_total'),
    }),
    graph('SSRCs refused', "Outside the leg's prefix, over its limit, or coming back in a loop.", 'pps', {
      '{{reason}}': dropped('outside-prefix|too-many-ssrcs|loop'),
    }),
  ],
]);
