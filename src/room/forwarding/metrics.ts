import { dropReasons } from '../../base/drops.ts';
import { counter, gauge } from '../../base/meter.ts';

export const DROP = dropReasons('no-common-codec', 'too-late', 'feedback-unknown-ssrc');

export const RESENDS = counter(
  'weir_nacked_packets_total',
  'Packets that receivers asked Weir for: resent, no longer or never held, just resent, or over the limit.',
  { outcome: ['resent', 'missing', 'repeated', 'limited'] },
);
export const SWITCHES = counter(
  'weir_layer_switches_total',
  'Changes of simulcast or spatial layer on a route.',
);
export const REPLACEMENTS = counter(
  'weir_source_replacements_total',
  "Times that a louder, later or live source took another's place in what a leg is sent.",
  { kind: ['audio', 'video'] },
);
export const INACTIVE = gauge(
  'weir_inactive_encodings',
  'Video encodings whose sender has been told to stop.',
);
