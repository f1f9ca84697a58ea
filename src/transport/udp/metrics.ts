import { dropReasons } from '../../base/drops.ts';
import { counter, histogram } from '../../base/meter.ts';

export const DROP = dropReasons('oversized');

export const KERNEL_DROPS = counter(
  'weir_kernel_dropped_packets_total',
  'Packets that the kernel discarded before Weir could read them, mostly for a full socket buffer.',
);

export const SEND_ERRORS = counter('weir_send_errors_total', 'Packets that the kernel refused to send.', {
  reason: ['buffer-full', 'unreachable', 'other'],
});

export const SEGMENTED_SENDS = counter(
  'weir_segmented_sends_total',
  'Sends that carried several packets, by UDP segmentation offload.',
);

export const SEGMENTED_PACKETS = counter(
  'weir_segmented_packets_total',
  'Packets that left in segmented sends.',
);

export const BATCHES = counter('weir_batches_total', 'Batches of packets received and sent.', {
  direction: ['in', 'out'],
});

export const FORWARDING_DELAY = histogram(
  'weir_forwarding_delay_seconds',
  'Time from the arrival of a packet until the kernel had taken all that it gave rise to at once.',
  [0.00005, 0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1],
);

/** A released name, which stays present though nothing adds to it. */
counter('weir_shortcut_packets_total', 'Deprecated, and always 0.', { direction: ['in', 'out'] });
